"""A map from answers about single places: which to ask about, and what the answers teach."""
