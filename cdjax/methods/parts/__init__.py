"""The parts that methods are made of. Each is a small pure function."""
