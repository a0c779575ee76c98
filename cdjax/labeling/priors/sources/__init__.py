"""One file a source of regions. Each is a `cdjax.labeling.priors.regions.Source`."""
