"""Turns a folder into batches, in the number type of its files. Workers import this, so it has no JAX."""
