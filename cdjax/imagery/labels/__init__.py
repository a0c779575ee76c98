"""Reads a pair's label files, and decides what their values mean."""
