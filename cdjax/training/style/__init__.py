"""Trains the CUT generators that SDFPNet can use. A GAN needs a step and a loop of its own."""
