"""Reads PyTorch files, and maps their tensors onto our networks."""
