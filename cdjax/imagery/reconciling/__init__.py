"""Brings the later date onto the earlier one: in position, bands, units and nodata."""
