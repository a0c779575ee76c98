"""Measures scores and areas, with their intervals."""
