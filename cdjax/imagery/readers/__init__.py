"""Decodes files: plain images, rasters, folders of bands, polygons and text."""
