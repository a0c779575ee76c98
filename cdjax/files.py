"""Where cdjax keeps files, and how it writes them: whole or not at all."""

import contextlib
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from etils import epath

from cdjax.errors import UserError, require


def cache_folder() -> Path:
    """Holds compiled programs and pretrained weights."""
    if chosen := os.environ.get("CDJAX_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cdjax"


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a scratch path. The file or folder made there becomes `path` if the block succeeds."""
    scratch, previous = (path.with_name(f".{path.name}.{state}") for state in ("partial", "previous"))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _remove(scratch)
        yield scratch
        if path.is_dir() and scratch.is_dir():  # A rename cannot replace a folder that holds files.
            _remove(previous)
            path.rename(previous)
        scratch.replace(path)
        _remove(previous)
    except OSError as error:
        raise UserError(
            f"Cannot write {path}: {error.strerror or error}. Check the free space and the permissions."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            _remove(scratch)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False) + "\n")


def read_json(path: Path | epath.Path, newest_version: int) -> dict[str, Any]:
    """Reads one of cdjax's own JSON files, which all carry a `format_version`."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        version = content["format_version"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise UserError(f"{path} is damaged or was not written by cdjax ({error}). Check the path.") from None
    require_version(path, version, newest_version)
    return content


def require_version(path: object, version: int, newest_version: int) -> None:
    require(
        version <= newest_version,
        f"{path} has format version {version}, and this cdjax reads up to {newest_version}. Upgrade cdjax.",
    )
