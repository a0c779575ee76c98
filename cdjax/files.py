"""Where cdjax keeps files, and how it writes them: whole or not at all."""

import contextlib
import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from etils import epath

from cdjax.errors import UserError, require


def cache_folder() -> Path:
    """Holds compiled programs and pretrained weights."""
    if chosen := os.environ.get("CDJAX_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cdjax"


def path_within(folder: Path, name: str) -> Path:
    """A manifest may name a pair by a path that would lead out of the folder."""
    return folder.joinpath(*(part for part in name.split("/") if part not in ("", ".", "..")))


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a scratch path. The file or folder made there becomes `path` if the block succeeds."""
    scratch, previous = (path.with_name(f".{state}.{path.name}") for state in ("partial", "previous"))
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
            f"Cannot write {path}: {error.strerror or error}. Check the free space and the permissions.",
            "unwritable",
            path,
        ) from error
    finally:
        with contextlib.suppress(OSError):
            _remove(scratch)


def require_output(path: Path, inputs: Iterable[Path], is_folder: bool = False) -> None:
    """Refuses, before any work is done, an output that could not be written or would replace an input."""
    require(path.parent.is_dir(), f"There is no folder {path.parent} for {path.name}. Create it first.")
    if path.exists():
        found, wanted = ("file", "folder") if is_folder else ("folder", "file")
        require(path.is_dir() == is_folder, f"{path} is a {found}. Name a {wanted} for this output.")
    places = {_identity(place) for place in (path, *path.resolve().parents) if place.exists()}
    for source in inputs:
        require(
            not source.exists() or _identity(source) not in places,
            f"{path} would overwrite the input {source}, or lie within it. Name another output.",
        )


def _identity(path: Path) -> tuple[int, int]:
    """The same through links, and in any letter case where the file system ignores that."""
    status = path.stat()
    return status.st_dev, status.st_ino


@contextlib.contextmanager
def replacing_all() -> Iterator[Callable[[Path], Path]]:
    """Yields a function that gives a scratch path for each output. None is in place until all are made."""

    def remove_if_empty(folder: Path) -> None:
        with contextlib.suppress(OSError):
            folder.rmdir()

    def stage(path: Path) -> Path:
        for folder in reversed(path.parents):
            if not folder.exists():
                stack.callback(remove_if_empty, folder)
        return stack.enter_context(replacing(path))

    with contextlib.ExitStack() as stack:
        yield stage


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
