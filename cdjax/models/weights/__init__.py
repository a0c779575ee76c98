"""Reading PyTorch files, and mapping their tensors onto our networks."""
