"""Saved models, and the one engine that makes every map."""
