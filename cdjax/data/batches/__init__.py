"""Crops and augments pairs, and streams them as batches."""
