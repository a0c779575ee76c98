"""The benchmark for one GPU."""
