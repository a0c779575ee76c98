"""Finds the objects of a map, and draws them as polygons."""
