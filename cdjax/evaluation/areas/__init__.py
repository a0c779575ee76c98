"""Measures how much has changed, by counting a map's pixels and correcting that with sample points."""
