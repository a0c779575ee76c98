"""Counts the cores that this process may use."""

import os


def usable_cores() -> int:
    """Returns the number of usable cores. A scheduler may give a job only a few of a large node's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
