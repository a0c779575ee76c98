"""The edge of the library, and the only part that reads a `ConfigDict`."""
