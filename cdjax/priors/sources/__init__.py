"""One file a source of regions. Each is a `cdjax.priors.regions.Source`."""
