"""Loads saved models, and makes every map with one engine."""
