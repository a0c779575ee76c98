"""Writes rasters, polygons and pictures, and decides which files an output may replace."""
