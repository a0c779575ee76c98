"""Reads every file once, and reports what is wrong before training starts."""
