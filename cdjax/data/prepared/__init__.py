"""Data as ArrayRecord shards, for pods and large scenes."""
