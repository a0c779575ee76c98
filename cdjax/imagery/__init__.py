"""Reads files as arrays on a grid, reconciles two dates, and writes maps. It imports no JAX."""
