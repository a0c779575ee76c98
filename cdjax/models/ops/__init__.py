"""Holds array operations without parameters. Images are `[..., height, width, channels]`."""
