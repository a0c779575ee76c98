"""Guards outputs: cdjax replaces only what it wrote itself and nobody has changed since.

Call `require_output` before any work, and write within `sealing`. A seal is a digest of an output. It lies
within the file, and so survives copying. A folder, or a file with no place for one, such as a CSV, has its
digest noted in the cache instead.
"""

import contextlib
import hashlib
import os
import re
import sqlite3
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from xml.etree import ElementTree

from cdjax.imagery.origins import ORIGIN_TAG
from cdjax.imagery.readers.provenance import CLASS_TAG, UNCHANGED_TAG
from cdjax.runtime import UserError, require
from cdjax.runtime.files import cache_folder, replacing_all, sidecars_of, writing

KEY = "cdjax_seal"
BLANK = f"sha256:{'0' * 32}"
"""This blank keeps the seal's place in a GeoPackage's metadata."""

_SEAL = re.compile("sha256:[0-9a-f]{32}")
_COMPUTED = ("STATISTICS_", "Software", "COMMENT", CLASS_TAG, UNCHANGED_TAG, ORIGIN_TAG, KEY)
"""GDAL computes these keys for an `.aux.xml`, or copies them there from a picture's own texts."""
_CHUNK = 2**20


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
        cause = f"{path} would overwrite the input {source}, or lie within it."
        require(identity(source) not in places, f"{cause} Name another output.")


def require_replaceable(path: Path, overwrite: bool = False) -> None:
    """Refuses a file that is open in a GIS and, unless `overwrite`, anything but cdjax's unchanged output."""
    if any(identity(Path(f"{path}-{ending}")) for ending in ("wal", "journal")):
        remedy = (
            "Close it there, or open and close it once if that program has crashed, or name another output."
        )
        raise UserError(f"{path} is open in another program, such as QGIS. {remedy}", "open", path)
    if overwrite:
        return
    for file in (path, *sidecars_of(path)):
        if _has_content(file) and not (is_sealed(file) if file == path else is_disposable(file)):
            cause = f"{file} would be lost: it was edited, or it bears no seal of cdjax's."
            raise UserError(f"{cause} Name another output, or add --overwrite.", "foreign", file)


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
            seal(scratch)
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


def _png_text(seal: str) -> bytes:
    chunk = f"tEXt{KEY}\0{seal}".encode()
    return (len(chunk) - 4).to_bytes(4) + chunk + zlib.crc32(chunk).to_bytes(4)


def _jpeg_comment(seal: str) -> bytes:
    text = f"{KEY} {seal}".encode()
    return b"\xff\xfe" + (len(text) + 2).to_bytes(2) + text


def _onnx_property(seal: str) -> bytes:
    def field(number: int, content: bytes) -> bytes:
        return bytes([number << 3 | 2, len(content)]) + content

    # Quoted, since Deepness reads each property as JSON.
    return field(14, field(1, KEY.encode()) + field(2, f'"{seal}"'.encode()))


_Place = tuple[Callable[[str], bytes], bytes]
"""A place for a seal is the function that encodes it, and the bytes that close the file after it."""
_PLACES: dict[str, _Place] = {
    **dict.fromkeys((".tif", ".tiff"), (lambda seal: f"{KEY} {seal}".encode(), b"")),
    **dict.fromkeys((".jpg", ".jpeg"), (_jpeg_comment, b"\xff\xd9")),
    **dict.fromkeys((".json", ".geojson"), (lambda seal: f',\n  "{KEY}": "{seal}"'.encode(), b"\n}\n")),
    **dict.fromkeys((".html", ".svg"), (lambda seal: f"<!-- {KEY} {seal} -->\n".encode(), b"")),
    **dict.fromkeys((".tex", ".pdf"), (lambda seal: f"% {KEY} {seal}\n".encode(), b"")),
    ".png": (_png_text, b"\0\0\0\0IEND\xaeB`\x82"),
    ".onnx": (_onnx_property, b""),
}


def seal(path: Path) -> None:
    """Seals a finished file or folder, and the sidecar that cdjax has written for it."""
    if (sidecar := Path(f"{path}.aux.xml")).exists():
        tags = ElementTree.parse(sidecar).getroot()
        item = ElementTree.SubElement(ElementTree.SubElement(tags, "Metadata"), "MDI", key=KEY)
        item.text = _digest(_statements(tags))
        ElementTree.ElementTree(tags).write(sidecar, "utf-8")
    if path.is_file() and path.suffix.lower() == ".gpkg":
        with editing(path) as database:
            filled = BLANK, _digest(_cells(database))
            database.execute("update gpkg_metadata set metadata = replace(metadata, ?, ?)", filled)
    elif place := _place(path):
        encode, closing = place
        length = path.stat().st_size - len(closing)
        ending = encode(_digest(_chunks(path, length))) + closing
        with path.open("r+b") as file:
            file.seek(length)
            file.write(ending)
    else:
        with contextlib.suppress(OSError):  # Without the note, replacing it takes --overwrite.
            (note := _note(path)).parent.mkdir(parents=True, exist_ok=True)
            note.touch()


def is_sealed(path: Path) -> bool:
    """Tells whether cdjax wrote that file or folder, and it is still as it was then."""
    with contextlib.suppress(OSError, sqlite3.Error):
        if path.is_file() and path.suffix.lower() == ".gpkg":  # Merely opening it may change its bytes.
            address = f"{path.resolve().as_uri()}?immutable=1"
            with contextlib.closing(sqlite3.connect(address, uri=True)) as file:
                found = _SEAL.search(str(file.execute("select metadata from gpkg_metadata").fetchall()))
                return bool(found and found[0] == _digest(_cells(file)))
        if place := _place(path):
            encode, closing = place
            ending = _last_bytes(path, len(encode(BLANK) + closing))
            body = _chunks(path, path.stat().st_size - len(ending))
            return KEY.encode() in ending and ending == encode(_digest(body)) + closing
        return _note(path).exists()
    return False


def is_disposable(sidecar: Path) -> bool:
    """Tells whether a raster's sidecar holds only what cdjax wrote, or what a GIS computes again."""
    if sidecar.name.endswith(".aux.xml"):
        with contextlib.suppress(OSError, ElementTree.ParseError):
            tags = ElementTree.parse(sidecar).getroot()
            statements = _statements(tags)
            return not statements or tags.findtext(f".//MDI[@key='{KEY}']") == _digest(statements)
    return sidecar.suffix == ".ovr"


@contextlib.contextmanager
def editing(geopackage: Path) -> Iterator[sqlite3.Connection]:
    """Yields a GeoPackage's database for one transaction. A failure is an `OSError`, as for any write."""
    try:
        with contextlib.closing(sqlite3.connect(geopackage)) as database, database:
            yield database
    except sqlite3.Error as error:
        raise OSError(str(error)) from None


def _place(path: Path) -> _Place | None:
    place = _PLACES.get(path.suffix.lower())
    return place if place and path.is_file() and _last_bytes(path, len(place[1])) == place[1] else None


def _note(path: Path) -> Path:
    def content() -> Iterator[bytes]:
        for file in filter(Path.is_file, [path, *sorted(path.rglob("*"))]):
            yield os.fsencode(file.relative_to(path))
            yield from _chunks(file, file.stat().st_size)

    return cache_folder() / "seals" / _digest(content()).partition(":")[2]


def _digest(parts: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return f"sha256:{digest.hexdigest()[:32]}"


def _chunks(path: Path, length: int) -> Iterator[bytes]:
    with path.open("rb") as file:
        for start in range(0, length, _CHUNK):
            yield file.read(min(_CHUNK, length - start))


def _last_bytes(path: Path, count: int) -> bytes:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - count, 0))
        return file.read()


def _cells(file: sqlite3.Connection) -> Iterator[bytes]:
    """Yields a GeoPackage's content, without the indexes, counts and extents that a GIS keeps up."""
    layers = file.execute("select identifier, description from gpkg_contents order by 1").fetchall()
    yield repr(layers).encode()
    tables = file.execute("select name, sql from sqlite_master where type in ('table', 'view') order by name")
    for name, definition in tables.fetchall():
        if not name.startswith(("rtree_", "sqlite_", "gpkg_contents", "gpkg_ogr_contents")):
            yield definition.encode()
            for row in file.execute('select * from "{}"'.format(name.replace('"', '""'))):
                if name == "gpkg_metadata":
                    row = (_SEAL.sub(BLANK, repr(row)),)
                yield b"\0".join(cell if isinstance(cell, bytes) else repr(cell).encode() for cell in row)


def _statements(tags: ElementTree.Element) -> list[bytes]:
    """Lists what an `.aux.xml` says, without statistics, and however GDAL lays it out."""
    computed = {each for histograms in tags.iter("Histograms") for each in histograms.iter()}
    computed.update(tags.findall(".//Metadata[@domain='IMAGE_STRUCTURE']/MDI"))
    computed.update(tags.findall(".//Metadata[@domain='Esri']/MDI"))
    statements = []
    for each in tags.iter():
        text, key = (each.text or "").strip(), each.get("key", "")
        if text and each not in computed and not key.startswith(_COMPUTED):
            with contextlib.suppress(ValueError):
                text = repr([float(number) for number in text.split(",")])
            statements.append(f"{each.tag} {key} {text}\n".encode())
    return sorted(statements)
