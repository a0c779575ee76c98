"""Pairs are dealt into splits and tiles."""
