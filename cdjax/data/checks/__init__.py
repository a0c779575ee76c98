"""Every file is read once, and judged."""
