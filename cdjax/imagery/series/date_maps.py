"""Defines the map of dates that `cdjax when` writes: two bands of YYYYMMDD, with 0 for no change."""

import datetime
import json
from contextlib import AbstractContextManager
from pathlib import Path

from cdjax.imagery.metadata import Metadata
from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.readers.provenance import tags_of
from cdjax.imagery.writers.rasters import Write, geotiff_writer

NO_CHANGE, NO_DATA = 0, -1
_BANDS = Metadata(2, "int32", ("first_changed", "last_unchanged"))
_TAG = "SERIES_DATES"


def date_writer(path: Path, grid: Grid, images: dict[datetime.date, Path]) -> AbstractContextManager[Write]:
    """Yields a function that writes strips of both bands. The map records each date's image."""
    listed = {f"{day:%Y%m%d}": str(image.absolute()) for day, image in images.items()}
    return geotiff_writer(path, grid, _BANDS, {_TAG: json.dumps(listed)}, nodata=NO_DATA)


def dates_of(path: Path) -> dict[int, Path]:
    """Returns the images that a map of dates was made from, by YYYYMMDD. Any other map has none."""
    return {int(code): Path(image) for code, image in json.loads(tags_of(path).get(_TAG, "{}")).items()}
