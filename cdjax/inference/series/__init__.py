"""Dates the change of each pixel of a series, with a model or without."""
