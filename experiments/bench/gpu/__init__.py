"""Checks and times cdjax on one GPU, beside PyTorch."""
