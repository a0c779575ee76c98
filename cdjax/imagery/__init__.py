"""A file becomes arrays on a grid, and two dates are reconciled. It uses no JAX."""
