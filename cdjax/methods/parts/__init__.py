"""Holds the small pure functions that methods are made of."""
