"""Makes change labels without any drawn ones: a source finds regions, and a rule compares the dates'."""
