"""Reads and writes folders in a bucket such as gs://, through fsspec."""
