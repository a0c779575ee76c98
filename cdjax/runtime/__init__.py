"""Devices, hosts and the process."""
