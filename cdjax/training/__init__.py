"""Trains a model: it plans a run, and holds the one train step and the one loop."""
