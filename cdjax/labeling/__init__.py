"""Gets labels for less work: by questions, by suggested tiles, and from pretrained models."""
