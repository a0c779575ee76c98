"""From files to batches, in the number type of the files. Workers import this, so it never uses JAX."""
