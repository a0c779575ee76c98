import json

import numpy as np
import pytest
import rasterio

from cdjax.imagery.labels.classes import parse_classes
from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.writers.rasters import Strip, mask_writer
from cdjax.main import main
from tests.support import UTM, ground_box, save_shapes


@pytest.fixture
def area(capsys):
    """The command's JSON or, where it refuses, its one line."""

    def run(*arguments):
        capsys.readouterr()
        status = main(["area", *map(str, arguments), "--json"])
        output, errors = capsys.readouterr()
        assert not status or errors.count("\n") == 1
        return errors if status else json.loads(output)

    return run


@pytest.fixture
def town(tmp_path):
    """A map whose houses are 2 px too wide, and the truth."""
    truth, label = np.zeros((2, 600, 400), np.uint8)
    for number, (top, left) in enumerate(np.mgrid[20:580:70, 20:380:90].reshape(2, -1).T):
        truth[top : top + 14, left : left + 14] = (3, 7)[number % 4 == 0]
        label[top : top + 14, left : left + 16] = 1 + (number % 4 == 0)
    label[590:] = 255
    grid = Grid(600, 400, rasterio.CRS.from_string(UTM["crs"]), UTM["transform"])
    with mask_writer(tmp_path / "map.tif", grid, parse_classes("new house:3,barn:7", "barn")) as write:
        write(Strip(0, label))
    halves = [ground_box(0, 0, 400, 100), ground_box(0, 290, 400, 700), ground_box(0, 100, 400, 290)]
    save_shapes(tmp_path / "zones.geojson", halves, "EPSG:4326", NAME=["=north", "süd", "=north"])
    return tmp_path / "map.tif", truth
