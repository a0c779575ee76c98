"""A pair that lies in image files."""

import dataclasses
import os
from pathlib import Path

import numpy as np

from cdjax.errors import UserError, require
from cdjax.imagery.pairs import Image, Mask, Outline, Pair, Raw, Valid, Window, both_valid
from cdjax.imagery.readers import polygons
from cdjax.imagery.readers.images import ImageFile, open_image

Source = Path | polygons.Layer

_SIDECARS = {".shp": (".prj",), ".gpkg": (".gpkg-wal",), ".tif": (), ".png": (), ".jpg": ()}


@dataclasses.dataclass(frozen=True, slots=True, kw_only=True)
class FilePair(Pair):
    before: Path
    after: Path
    label: Source | None = None
    unchanged: Source | None = None
    """If given, a pixel that is in neither this nor `label` is unlabelled."""
    inspected: Source | None = None
    """If given, every pixel outside it is unlabelled."""

    def outline(self) -> Outline:
        with open_image(self.before) as (before, _), open_image(self.after, before) as (after, warped):
            return Outline(before.grid.height, before.grid.width, before.has_alpha or after.has_alpha, warped)

    def read(self) -> Raw:
        with open_image(self.before) as (before, _), open_image(self.after, before) as (after, _):
            window = self.window or before.grid.whole
            (earlier, earlier_valid), (later, later_valid) = before.read(window), after.read(window)
            mask = self._read_mask(self.label, before, window) if self.labeled and self.label else None
        return Raw(earlier, later, both_valid(earlier_valid, later_valid), mask)

    def _read_mask(self, label: Source, onto: ImageFile, window: Window) -> Mask:
        values, known = _read_source(label, onto, window)
        if self.unchanged:
            known = both_valid(
                known, _marked(values) | _marked(_read_source(self.unchanged, onto, window)[0])
            )
        if self.inspected:
            areas, covered = _read_source(self.inspected, onto, window)
            known = both_valid(both_valid(known, covered), _marked(areas))
        return Mask(values, known)

    def stamp(self) -> str:
        labels = (self.label, self.unchanged, self.inspected) if self.labeled else ()
        return repr((self.window, [_stamp(source) for source in (self.before, self.after, *labels)]))


def _read_source(source: Source, onto: ImageFile, window: Window) -> tuple[Image, Valid]:
    if isinstance(source, polygons.Layer):
        return polygons.burn(source, onto, window)[..., None], None
    with open_image(source, onto) as (mask, _):
        values, known = mask.read_mask(window)
    require(values.shape[-1] in (1, 3), f"{source} has {values.shape[-1]} bands. A mask has one, or is RGB.")
    return values, known


def _marked(values: Image) -> np.ndarray:
    return (values != 0).any(-1)


def _stamp(source: Source | None) -> object:
    if source is None:
        return None
    path = source.path if isinstance(source, polygons.Layer) else source
    if path.is_dir():
        files = sorted(path.iterdir())
    else:
        sidecars = map(path.with_suffix, _SIDECARS.get(path.suffix.lower(), (".hdr", ".HDR")))
        files = [path, *filter(Path.exists, sidecars)]
    try:
        return str(source), [
            (status.st_size, status.st_mtime_ns, status.st_ctime_ns) for status in map(os.stat, files)
        ]
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Restore it, or remove its pair.") from None
