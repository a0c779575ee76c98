"""Fetches the data and the weights that a config needs."""
