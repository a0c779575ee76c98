"""Pixel counts become scores, with intervals."""
