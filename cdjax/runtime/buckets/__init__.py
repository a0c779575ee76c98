"""Folders in a bucket such as gs://, through fsspec."""
