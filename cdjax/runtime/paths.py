"""Reads a path as a shell would."""

import os
from pathlib import Path


def user_path(path: str | os.PathLike) -> Path:
    """Expands a leading ~. A name such as ~draft.tif stays, where `Path.expanduser` would raise."""
    return Path(os.path.expanduser(path))  # noqa: PTH111
