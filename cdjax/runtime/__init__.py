"""Deals with devices, hosts, storage and the process. It knows nothing of change detection."""
