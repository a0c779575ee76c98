"""Turns plain results into charts, tables and HTML pages."""
