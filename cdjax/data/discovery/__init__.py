"""Finds the pairs in a folder, and the splits that they are in."""
