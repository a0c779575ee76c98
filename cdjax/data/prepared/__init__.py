"""Writes and reads data as ArrayRecord shards, for pods and large scenes."""
