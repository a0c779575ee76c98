"""How much of the machine this process may use."""

import os


def usable_cores() -> int:
    """A scheduler may give a job a few cores of a large node."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
