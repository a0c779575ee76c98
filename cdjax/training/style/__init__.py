"""Training the CUT generators that SDFPNet can use. A GAN has a step and a loop of its own."""
