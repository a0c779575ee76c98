"""The state, the one train step and the one loop."""
