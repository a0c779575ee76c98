"""The rasters, vectors and pictures that are written for a user."""
