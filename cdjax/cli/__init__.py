"""Turns flags and pages into one library call, and its result into a message."""
