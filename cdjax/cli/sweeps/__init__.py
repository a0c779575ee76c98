"""Experiments: the runs behind a table, and the way from those runs to the table."""
