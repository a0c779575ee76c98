"""Says where cdjax keeps files, and writes them whole or not at all."""

import contextlib
import errno
import functools
import glob
import hashlib
import json
import os
import re
import secrets
import shutil
import socket
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import psutil
from etils import epath

from cdjax.runtime import UserError, require, signals, user_path

_MISREAD = re.compile("[!;?\t\r\n\udc80-\udcff]")
"""pyogrio takes the first few of these characters for parts of a URI, and GDAL needs UTF-8."""
_WEEK = 7 * 24 * 3600


def cache_folder() -> Path:
    """Returns the folder that holds compiled programs and pretrained weights."""
    if chosen := os.environ.get("CDJAX_CACHE"):
        return user_path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cdjax"


def path_within(folder: Path, name: str) -> Path:
    """Joins a name to a folder, dropping any ".." that would lead out of the folder."""
    return folder.joinpath(*(part for part in name.split("/") if part not in ("", ".", "..")))


def plain_path(path: Path) -> Path:
    """Returns an absolute path to the file that GDAL cannot misread, if need be by a temporary link."""
    path = path.absolute()
    if not _MISREAD.search(str(path)):
        return path
    link = Path(_links().name, _digest(path))
    if not _MISREAD.search(path.name):
        with contextlib.suppress(FileExistsError):
            link.symlink_to(path.parent)
        return link / path.name
    link.mkdir(exist_ok=True)
    for file in path.parent.glob(f"{glob.escape(path.stem)}.*"):  # A format may span several files.
        with contextlib.suppress(FileExistsError):
            (link / f"file{file.name.removeprefix(path.stem)}").symlink_to(file)
    return link / f"file{path.suffix}"


@functools.cache
def _links() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory(prefix="cdjax-")


def _digest(name: str | Path) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:16]


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns the system's failures into a line for the user."""
    try:
        yield
    except OSError as error:
        raise _unwritable(path, error) from error


def _unwritable(path: Path, error: OSError) -> UserError:
    remedy = (
        "Shorten it." if error.errno == errno.ENAMETOOLONG else "Check the free space and the permissions."
    )
    return UserError(f"Cannot write {path}: {error.strerror or error}. {remedy}", "unwritable", path)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a scratch path. The file or folder made there becomes `path` if the block succeeds."""
    with replacing_all() as stage:
        yield stage(path)


@contextlib.contextmanager
def replacing_all() -> Iterator[Callable[[Path], Path]]:
    """Yields a function that gives a scratch path for each output. All are put in place at the end, or none.

    The first is put in place last. A file's sidecars go with it. Runs that overlap each finish whole.
    """
    staged: dict[Path, Path] = {}
    new_folders: list[Path] = []
    run = f"{_host()}-{os.getpid()}-{secrets.token_hex(4)}"

    def stage(path: Path) -> Path:
        shared = path.with_name(f".partial.{_digest(path.name)}")
        staged[path] = scratch = shared / run / f"new{path.suffix}"
        new_folders.extend(folder for folder in reversed(path.parents) if not folder.exists())
        with contextlib.suppress(OSError):
            for leftover in filter(_is_abandoned, shared.iterdir()):
                _remove(leftover)
        with contextlib.suppress(FileNotFoundError):  # Another run has just tidied up.
            scratch.parent.mkdir(parents=True, exist_ok=True)
        scratch.parent.mkdir(parents=True, exist_ok=True)
        return scratch

    def clean_up() -> None:
        for scratch in staged.values():
            with contextlib.suppress(OSError):
                _remove(scratch.parent)
                scratch.parent.parent.rmdir()
        for folder in reversed(new_folders):
            with contextlib.suppress(OSError):
                folder.rmdir()

    try:
        yield stage
        with signals.deferred():
            with contextlib.ExitStack() as undo:
                for path, scratch in reversed(staged.items()):
                    with writing(path):
                        _put_in_place(scratch, path, undo)
                undo.pop_all()
            clean_up()
    except BaseException as error:
        with signals.deferred():
            clean_up()
        if isinstance(error, OSError) and staged:
            raise _unwritable([*staged][-1], error) from error
        raise


def _host() -> str:
    """Names the scope within which process ids are unique. Containers may share a host's name."""
    return _digest(f"{socket.gethostname()} {Path(os.path.realpath('/proc/self/ns/pid')).name}")[:8]


def _is_abandoned(scratch: Path) -> bool:
    """Returns whether a killed process left the folder. For another machine's, only its age can tell."""
    if not (found := re.fullmatch(r"(\w+)-(\d+)-\w+", scratch.name)):
        return True
    if found[1] != _host():
        return time.time() - scratch.stat().st_mtime > _WEEK
    try:
        return psutil.Process(int(found[2])).status() == psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def _put_in_place(scratch: Path, path: Path, undo: contextlib.ExitStack) -> None:
    def move(source: Path, target: Path) -> None:
        source.replace(target)
        undo.callback(target.replace, source)

    for number, sidecar in enumerate(filter(os.path.lexists, sidecars_of(path))):
        move(sidecar, scratch.with_name(f"sidecar{number}"))
    if os.path.lexists(path):
        if path.is_dir() and not scratch.is_dir():
            raise IsADirectoryError(errno.EISDIR, "it is a folder")
        try:  # With a second link, the name is never without a whole file.
            os.link(path, earlier := scratch.with_name("earlier"), follow_symlinks=False)
            undo.callback(earlier.replace, path)
        except (OSError, NotImplementedError):  # Windows raises the second.
            move(path, earlier)
    for sidecar in scratch.parent.glob(f"{glob.escape(scratch.name)}.*"):
        move(sidecar, path.with_name(path.name + sidecar.name.removeprefix(scratch.name)))
    move(scratch, path)


def sidecars_of(path: Path) -> list[Path]:
    """Lists the files that a GIS may keep beside a raster, which would misdescribe its replacement."""
    suffix = path.suffix.lower()
    if suffix not in (".tif", ".tiff", ".png", ".jpg", ".jpeg"):
        return []
    endings = [path.suffix + ending for ending in (".aux.xml", ".ovr", ".msk", ".vat.dbf", "w")]
    if os.path.lexists(path):  # Otherwise a world file such as x.tfw is not this raster's.
        endings.append(f"{suffix[:2]}{suffix[-1]}w")
    return [path.with_name(path.stem + ending) for ending in endings]


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def write_utf8(path: Path, text: str) -> None:
    """Writes text as UTF-8. A file name in another encoding within it is escaped, as in JSON."""
    path.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        write_utf8(scratch, text)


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
    cause = f"{path} has format version {version}, and this cdjax reads up to {newest_version}."
    require(version <= newest_version, f"{cause} Upgrade cdjax.")
