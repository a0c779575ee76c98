"""Opens any image, on its own grid or on another's."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from cdjax.errors import require
from cdjax.imagery.pairs import DifferentSizes, Image, Valid, Window
from cdjax.imagery.readers import plain, raster
from cdjax.imagery.readers.bands import BandStack, band_files
from cdjax.imagery.readers.grid import Grid

SUFFIXES = plain.SUFFIXES | raster.SUFFIXES


class ImageFile(Protocol):
    path: Path
    grid: Grid
    """The grid that it is read on."""
    has_alpha: bool
    row_bytes: int
    """What GDAL decodes for one row of any window, in a file that is stored row by row. Otherwise 0."""

    def read(self, window: Window) -> tuple[Image, Valid]: ...

    def read_mask(self, window: Window) -> tuple[Image, Valid]: ...


@contextlib.contextmanager
def open_image(path: Path, onto: ImageFile | None = None) -> Iterator[tuple[ImageFile, bool]]:
    """The image, and whether it is warped to lie on `onto`. Without georeferencing it must have that size."""
    with contextlib.ExitStack() as stack:
        image: ImageFile | None
        target = onto.grid if onto else None
        if path.is_dir():
            files = [path / name for name in band_files(each.name for each in path.iterdir())]
            require(files, f"{path} holds no bands. Name one raster for each, ending in B01, B02 and so on.")
            grids = [stack.enter_context(raster.open_raster(file, None)).grid for file in files]
            own = max(grids, key=lambda grid: grid.height * grid.width)
            common = target if target and target.crs else own
            image = BandStack(path, [stack.enter_context(raster.open_raster(file, common)) for file in files])
        elif image := stack.enter_context(plain.open_plain(path)):
            own = image.grid
        else:
            image = stack.enter_context(raster.open_raster(path, target))
            own = image.own_grid

        if onto is None:
            yield image, False
            return
        warped = own.must_warp_onto(onto.grid)
        require(
            not warped or own.overlaps(onto.grid),
            f"{path} and {onto.path} do not overlap on the ground. Check their georeferencing.",
        )
        if image.grid.whole != onto.grid.whole:
            raise DifferentSizes(
                f"{path} is {own.width} x {own.height} and {onto.path} is "
                f"{onto.grid.width} x {onto.grid.height}. Give them one size, or georeference both."
            )
        yield image, warped
