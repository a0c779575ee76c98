import datetime

import numpy as np
import pyogrio.raw
import rasterio
import shapely

from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.series.date_maps import date_writer
from cdjax.imagery.writers.rasters import Strip
from tests.support import UTM, edit_geopackage, save_raster


def at(columns, rows, transform=UTM["transform"]):
    return shapely.points(*transform @ (np.add(columns, 0.5), np.add(rows, 0.5)))


def answer(path, truth, words=str):
    _, fids, shapes, _ = pyogrio.raw.read(path, return_fids=True)
    columns, rows = ~UTM["transform"] @ tuple(shapely.get_coordinates(shapely.from_wkb(shapes)).T)
    values = truth[rows.astype(int), columns.astype(int)]
    edit_geopackage(
        path,
        *(
            f"update sample set reference = '{words(value)}' where fid = {fid}"
            for fid, value in zip(fids, values, strict=True)
        ),
    )
    return values


def write_dates(folder):
    """A map of dates and its images, in which each change turns white on its day."""
    days = np.zeros((2, 64, 64), np.int32)
    days[:, 4:24, 4:14] = [[[20191231]], [[20180801]]]
    days[:, 40:52, 30:42] = [[[20200705]], [[20191231]]]
    days[:, :, -1] = -1
    images = {}
    for code in (20180801, 20191231, 20200705):
        image = np.where((days[0] > 0) & (days[0] <= code), 235, 60).astype(np.uint8)
        images[datetime.date.fromisoformat(str(code))] = save_raster(
            folder / f"{code}.tif", np.dstack([image] * 3)
        )
    grid = Grid(64, 64, rasterio.CRS.from_string(UTM["crs"]), UTM["transform"])
    with date_writer(folder / "when.tif", grid, images) as write:
        write(Strip(0, days))
    return folder / "when.tif"
