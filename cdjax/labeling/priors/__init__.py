"""Change labels made without labels, once and offline: a source finds regions, and a rule compares them."""
