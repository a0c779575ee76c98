"""Holds feature extractors with published weights. Each returns a list of feature maps, fine to coarse."""
