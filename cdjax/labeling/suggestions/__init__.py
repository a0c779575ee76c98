"""Suggests which tiles to label next."""
