"""Reads a pair from image files, with its corrections and labels."""

import dataclasses
import os
from collections.abc import Iterable
from pathlib import Path

import shapely

from cdjax.imagery.cache import remembered
from cdjax.imagery.labels.reading import ClassMaps, Source, read_labels
from cdjax.imagery.metadata import Metadata
from cdjax.imagery.options import DOUBTS, LabelOptions, ReadOptions
from cdjax.imagery.pairs import Header, Image, Mask, Pair, Raw, Window
from cdjax.imagery.readers import polygons, products, quality, vrt
from cdjax.imagery.readers.grid import Grid, sidecars
from cdjax.imagery.readers.image_file import ImageFile
from cdjax.imagery.readers.images import open_image
from cdjax.imagery.reconciling import units
from cdjax.imagery.reconciling.alignment import Shift, labels_fit_unmoved
from cdjax.imagery.reconciling.dates import Corrections, Dates, find_corrections, open_dates
from cdjax.runtime import Finding, UserError


@dataclasses.dataclass(frozen=True, slots=True, kw_only=True)
class FilePair(Pair):
    before: Path
    after: Path
    label: Source | None = None
    unchanged: Source | None = None
    """If given, a pixel that is in neither this nor `label` is unlabelled."""
    inspected: Source | None = None
    """If given, every pixel outside it is unlabelled."""
    options: ReadOptions = dataclasses.field(default_factory=ReadOptions)
    label_options: LabelOptions = dataclasses.field(default_factory=LabelOptions)

    def header(self) -> Header:
        with open_dates(self.before, self.after, self.options) as dates:
            return Header(*dates.grid[:2], (dates.before.has_alpha, dates.after.has_alpha), dates.warped)

    def grid(self) -> Grid:
        """Returns the grid of the whole scene."""
        with open_image(self.before) as (image, _):
            return image.grid

    def describe(self) -> Metadata:
        with open_dates(self.before, self.after, self.options) as dates:
            return dates.metadata

    def scene_notes(self) -> list[Finding]:
        with open_dates(self.before, self.after, self.options) as dates:
            doubts = [note for note in dates.notes if note.code in DOUBTS]
            notes = [*doubts, *units.of_order(dates.before, dates.after), *self._corrections(dates).notes]
            return self.options.judged(notes, dates.name)

    def read(self) -> Raw:
        with open_dates(self.before, self.after, self.options) as dates:
            # Labels are laid on the image as it was opened.
            earlier, shift, options = dates.before, None, self.options
            is_plain = dates.are_8_bit and options.align is False and options.keep_collars
            if options.standardize or not is_plain:
                corrections = self._corrections(dates)
                corrections.apply(dates)
                shift = corrections.shift
            window = self.window or dates.grid.whole
            raw = dates.read(window)
            notes = [*(note for note in dates.notes if note.code not in DOUBTS), *raw.notes]
            if self.labeled and self.label:
                if shift and options.align is None and self._is_drawn_on_the_earlier(dates, earlier, shift):
                    cause = "The labels fit the earlier date, so they are not moved with the later."
                    notes.append(Finding("labels_kept", cause, "--align moves them all the same."))
                    shift = None
                raw = raw._replace(mask=self._labels(earlier, window, shift, notes))
        return raw._replace(notes=tuple(dict.fromkeys(notes)))

    def _labels(self, onto: ImageFile, window: Window, shift: Shift | None, notes: list[Finding]) -> Mask:
        assert self.label
        sources = self.label, self.unchanged, self.inspected
        return read_labels(*sources, onto, window, self.label_options, shift, notes)

    def _is_drawn_on_the_earlier(self, dates: Dates, earlier: ImageFile, shift: Shift) -> bool:
        def read_label(window: Window, is_moved: bool) -> Image:
            return self._labels(earlier, window, shift if is_moved else None, []).values

        stamp, whole = dataclasses.replace(self, window=None).stamp(), dates.grid.whole
        return remembered("Labels", stamp, lambda: labels_fit_unmoved(dates.read, read_label, whole))

    def _corrections(self, dates: Dates) -> Corrections:
        """Returns the corrections of the whole scene, so that all its tiles agree."""
        stamp = repr((_stamp(self.before), _stamp(self.after), _stamp(self.options.aoi), self.options))
        return remembered("Corrections", stamp, lambda: find_corrections(dates))

    def stamp(self) -> str:
        labels = (self.label, self.unchanged, self.inspected) if self.labeled else ()
        files = [_stamp(source) for source in (self.before, self.after, self.options.aoi, *labels)]
        return repr((self.window, files, self.options, self.labeled and self.label_options))


def files_of(pairs: Iterable[Pair]) -> list[Path]:
    """Lists the files that pairs are read from, so that no output replaces one."""
    sources = {
        source.path if isinstance(source, polygons.Layer) else source
        for pair in pairs
        if isinstance(pair, FilePair)
        for part in (pair.before, pair.after, pair.label, pair.unchanged, pair.inspected, pair.options.aoi)
        for source in (part if isinstance(part, ClassMaps) else [part])
    }
    return [file for source in sources if isinstance(source, Path) for file in files_read(source)]


def files_read(path: Path) -> list[Path]:
    """Returns the files of an image: a product's bands, or a file with its sidecars and a VRT's sources."""
    if path.is_dir() or products.is_pattern(path):
        return products.files_of(path)
    files = [path, *sidecars(path)]
    if path.exists():
        files += quality.beside(path) + (vrt.sources(path) if vrt.is_vrt(path) else [])
    return files


def _stamp(source: Source | None) -> object:
    if source is None:
        return None
    if isinstance(source, shapely.Geometry):
        return source.wkb
    if isinstance(source, ClassMaps):
        return [_stamp(each) for each in source]
    path = source.path if isinstance(source, polygons.Layer) else source
    try:
        files = files_read(path)
        if isinstance(source, polygons.Layer):
            files += filter(os.path.lexists, (Path(f"{path}-wal"), path.with_suffix(".dbf")))
        return str(source), [(it.st_size, it.st_mtime_ns, it.st_ctime_ns) for it in map(os.stat, files)]
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Restore it, or remove its pair.") from None
