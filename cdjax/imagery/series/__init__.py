"""Reads, fetches and describes series, which have an image of one place for each of many dates."""
