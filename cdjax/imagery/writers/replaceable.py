"""Guards outputs: cdjax replaces only what it wrote itself and nobody has changed since.

Call `require_output` before any work, and write within `sealing`.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from cdjax.imagery.writers import seals
from cdjax.runtime.errors import UserError, require
from cdjax.runtime.files import replacing_all, sidecars_of, writing


def require_output(
    path: Path, inputs: Iterable[Path] = (), is_folder: bool = False, overwrite: bool = False
) -> None:
    """Refuses an output that cannot be written, or whose file must be kept. An input is always kept."""
    with writing(path):
        require(path.parent.is_dir(), f"There is no folder {path.parent} for {path.name}. Create it first.")
        if path.exists():
            found = "folder" if path.is_dir() else "file" if path.is_file() else "device or pipe"
            wanted = "folder" if is_folder else "file"
            require(found == wanted, f"{path} is a {found}. Name a {wanted} for this output.")
    require_no_input(path, inputs)
    if not is_folder:
        require_replaceable(path, overwrite)


def require_no_input(path: Path, inputs: Iterable[Path]) -> None:
    places = {identity(each) for each in (path, *sidecars_of(path), *path.resolve().parents)} - {None}
    for source in inputs:
        require(
            identity(source) not in places,
            f"{path} would overwrite the input {source}, or lie within it. Name another output.",
        )


def require_replaceable(path: Path, overwrite: bool = False) -> None:
    """Refuses a file that is open in a GIS and, unless `overwrite`, anything but cdjax's unchanged output."""
    if any(identity(Path(f"{path}-{ending}")) for ending in ("wal", "journal")):
        remedy = (
            "Close it there, or open and close it once if that program has crashed, or name another output."
        )
        raise UserError(f"{path} is open in another program, such as QGIS. {remedy}", "open", path)
    if overwrite:
        return
    if _has_content(path) and not seals.is_sealed(path):
        raise _foreign(path)
    for sidecar in sidecars_of(path):
        if _has_content(sidecar) and not seals.is_disposable(sidecar):
            raise _foreign(sidecar)


@contextlib.contextmanager
def sealing(overwrite: bool = False) -> Iterator[Callable[[Path], Path]]:
    """Yields a function that gives a scratch path for each output. All appear, sealed, or none."""
    staged: dict[Path, Path] = {}
    with replacing_all() as scratch_for:

        def stage(path: Path) -> Path:
            staged[path] = scratch_for(path)
            return staged[path]

        yield stage
        for scratch in staged.values():
            seals.seal(scratch)
        for path in staged:  # Someone may have opened or edited it while the work went on.
            require_replaceable(path, overwrite)


def identity(path: Path) -> tuple[int, int] | None:
    """Identifies a file through links, and in any letter case where the file system ignores that."""
    with contextlib.suppress(OSError):
        return path.stat().st_dev, path.stat().st_ino
    return None


def _has_content(path: Path) -> bool:
    with writing(path):
        return bool(identity(path)) and (any(path.iterdir()) if path.is_dir() else path.stat().st_size > 0)


def _foreign(path: Path) -> UserError:
    cause = f"{path} would be lost: it was edited, or it bears no seal of cdjax's."
    return UserError(f"{cause} Name another output, or add --overwrite.", "foreign", path)
