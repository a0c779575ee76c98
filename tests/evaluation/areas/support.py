import numpy as np
import pyogrio.raw
import shapely

from tests.support import UTM, edit_geopackage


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
