"""Looks at a whole pair once, and decides what to correct in each window that is read from it."""

import copy
import threading
from typing import NamedTuple

import rasterio

from cdjax.imagery.pairs import Window
from cdjax.imagery.readers.images import open_image
from cdjax.imagery.readers.remapping import Remapped, Translated
from cdjax.imagery.reconciling import alignment, units
from cdjax.imagery.reconciling.collars import Collar, WithoutCollar, find_collar
from cdjax.imagery.reconciling.dates import Dates
from cdjax.runtime.errors import Finding, warning

_SMALL_SCENE, _CACHE_BYTES = 4096**2, 64 * 2**20
_one_large_scene = threading.Lock()


class Corrections(NamedTuple):
    """The corrections hold a collar and a rescaling for each date, and the shift of the later one."""

    collars: tuple[Collar | None, ...] = (None, None)
    rescalings: tuple[units.Rescaling | None, ...] = (None, None)
    shift: alignment.Shift | None = None
    notes: tuple[Finding, ...] = ()

    def apply(self, dates: Dates) -> None:
        """Makes newly opened dates read with these corrections."""
        dates.rescalings = self.rescalings
        if collar := self.collars[0]:
            dates.before = WithoutCollar(dates.before, collar, dates.are_warped[0])
        if collar := self.collars[1]:
            dates.after = WithoutCollar(dates.after, collar, dates.are_warped[1])
        if self.shift and len(self.shift.terms) == 1:
            dates.after = Translated(dates.after, *self.shift.terms[0].astype(int).tolist())
        elif self.shift:
            dates.after = Remapped(dates.after, dates.grid, self.shift.locate)


def find_corrections(dates: Dates) -> Corrections:
    """Returns the corrections that newly opened dates need, without applying them."""
    if dates.grid.height * dates.grid.width <= _SMALL_SCENE:
        return _corrections(dates)
    # GDAL would keep all of a collar's blocks. Its limit holds for the whole process, so scenes take turns.
    cache = _CACHE_BYTES + 1024 * (dates.before.row_bytes + dates.after.row_bytes)
    with _one_large_scene, rasterio.Env(GDAL_CACHEMAX=cache):
        return _corrections(dates)


def _corrections(dates: Dates) -> Corrections:
    images, options, dates = (dates.before, dates.after), dates.options, copy.copy(dates)
    found = (None, None) if options.keep_collars else _collars(dates)
    Corrections(found).apply(dates)
    remedy = "--keep-collars turns that off."
    notes = [
        Finding("collar", f"The {date} date has a {collar}, which counts as nodata.", remedy)
        for date, collar in zip(("earlier", "later"), found, strict=True)
        if collar
    ]
    if _is_empty(dates):
        cause = "No pixel has data in both dates, so nothing of that pair is mapped or learnt."
        return Corrections(found, notes=(*notes, warning("empty", cause, "One is empty, or under cloud.")))
    if not dates.are_8_bit:
        patches = dates.of_interest().spread(128, 3 if dates.metadata.count < 5 else 2)
        dates.rescalings, of_units = units.compare(
            list(map(dates.read, patches)), dates.metadata, images, dates.notes, options.accepts
        )
        notes += of_units
    shift, note = _shift(dates, options.align)
    return Corrections(found, dates.rescalings, shift, (*notes, *filter(None, [note])))


def _is_empty(dates: Dates) -> bool:
    """Tells whether there is no data at all. As a rule, the pixel in the middle settles that."""
    middle = Window(dates.grid.height // 2, dates.grid.width // 2, 1, 1)
    masks = (dates.read(window).valid for window in (middle, *dates.grid.whole.tiles(1024)))
    return not (dates.aoi or any(valid is None or valid.any() for valid in masks))


def _collars(dates: Dates) -> tuple[Collar | None, ...]:
    found, options = [], dates.options
    for image, is_warped in zip((dates.before, dates.after), dates.are_warped, strict=True):
        if is_warped:
            with open_image(image.path, None, options.nodata, keep_clouds=True, is_date=True) as (own, _):
                found.append(find_collar(own, options.nodata))
        else:
            found.append(find_collar(image, options.nodata))
    # One date that is all black or all white was cut from within a collar. Other blank dates count as ground.
    blank = [each for each in found if each and each.is_everything]
    return tuple(
        None if each in blank and (len(blank) == 2 or each.value not in (0, 255, 65535)) else each  # type: ignore[union-attr]
        for each in found
    )


def _shift(dates: Dates, align: bool | None) -> tuple[alignment.Shift | None, Finding | None]:
    """Returns the shift to remove, and a note about it."""
    scene = dates.read, dates.grid.whole, dates.of_interest()
    shift = alignment.measure(*scene) if align else alignment.clear_shift(*scene)
    if shift is None:
        note = Finding("no_shift", "No clear shift between the dates was found, so nothing is moved.")
        return None, note if align else None
    if align is False:
        cause = f"The later date lies {shift}, which will look like change."
        return None, warning("shifted", cause, "Mend it with --align.")
    cause = f"The later date lies {shift}, and is moved onto the earlier one."
    remedy = "" if align else "--no-align keeps it there."
    return shift if shift.largest else None, Finding("aligned", cause, remedy)
