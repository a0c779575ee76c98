"""Each module here finds regions in its own way, as a `cdjax.labeling.priors.rules.Source`."""
