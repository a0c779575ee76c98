"""Feature extractors with published ImageNet weights. Each returns a list of feature maps, fine to coarse."""
