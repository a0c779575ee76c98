"""A pair that tests disturb in the ways that providers and tools do."""

import dataclasses

import numpy as np
import rasterio
from rasterio import Affine

from cdjax.imagery.bands import RGB, Bands
from cdjax.inference.detector import Detector
from cdjax.inference.saved import SavedModel
from cdjax.inference.tiles.predictor import Predictor
from cdjax.models.network import initialize
from tests.support import UTM, checked, draw_pair, save_image, save_raster
from tests.tiny import Tiny

HEIGHT, WIDTH, CHANGED = 40, 48, 320
BEFORE, AFTER, MASK = draw_pair(0)
DEEP_BEFORE, DEEP_AFTER = (
    np.dstack([date, date[::-1, :, :1]]).astype(np.uint16) * 12 for date in (BEFORE, AFTER)
)
DEEP = Bands((1, 2, 3, 4), 4, "uint16", *((value,) * 4 for value in (1100, 400, 0, 3000)))


def at(left=0, top=0, size=1):
    return UTM["transform"] @ Affine.translation(left, top) @ Affine.scale(size)


def detector(bands=RGB, metadata=None):
    network, bands = Tiny(width=5), dataclasses.replace(bands, metadata=metadata)
    return Detector((SavedModel(Predictor(network, bands, 1, 64), initialize(network, 0, len(bands)), 0.5),))


def tagged(path, array, tags, **profile):
    with rasterio.open(save_raster(path, array, **profile), "r+") as file:
        for name, value in tags.items():
            setattr(file, name, value)
    return path


def assert_undisturbed(before, after, deep=False, missing=None, model=None, atol=1e-5, **options):
    """The map is that of the plain arrays, with no data where `missing` says."""
    model = model or detector(DEEP if deep else RGB)
    earlier, later = (DEEP_BEFORE, DEEP_AFTER) if deep else (BEFORE, AFTER)
    hidden = np.zeros(later.shape, bool)
    if missing is not None:
        hidden[missing] = True
    expected = model.probability(earlier, np.ma.array(later, mask=hidden))
    assert np.nanstd(expected) > 100 * atol or np.nanstd(expected) > 0.003
    np.testing.assert_allclose(model.probability(before, after, **options), expected, atol=atol)


def with_label(folder):
    save_image(folder / "label.png", MASK)
    return folder


def verdict(root, **keys):
    """Changed and ignored pixels, and all that `check` says."""
    report = checked(root, **keys)
    splits = report["splits"].values()
    totals = (sum(split[key] for split in splits) for key in ("changed_pixels", "ignored_pixels"))
    return *totals, " ".join([*report["problems"], *report["notes"]])


def problems(root, **keys):
    """But for the one that this small pair always has."""
    return [line for line in checked(root, **keys)["problems"] if "too few places" not in line]
