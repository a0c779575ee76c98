"""Divides pairs into train, val and test, and cuts them into tiles."""
