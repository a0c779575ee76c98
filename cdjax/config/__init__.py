"""Turns a `ConfigDict` into typed settings. Nothing below this package reads one."""
