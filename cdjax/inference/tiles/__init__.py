"""Predicts tiles on the devices, and blends those that overlap."""
