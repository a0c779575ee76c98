"""Trains the runs of an experiment, and compares finished runs in tables."""
