"""Serves the page in the browser, which shows both dates under a map, and may ask questions."""
