"""Each limit of docs/data.md, in a process with a cap on its memory and its time."""

import os
import pickle
import struct
import subprocess
import sys
import zipfile
import zlib

import numpy as np
import pytest
import rasterio
import rasterio.windows

from tests.support import REPOSITORY, UTM, write_pairs

PROGRAM = """
import resource
from pathlib import Path
from cdjax.runtime.errors import UserError
{imports}
in_use = next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmData")) * 1024
resource.setrlimit(resource.RLIMIT_DATA, (in_use + {megabytes} * 2**20,) * 2)
try:
    print({call})
except UserError as error:
    print(error)
"""

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")


def capped(imports, call, megabytes=300, seconds=90):
    program = PROGRAM.format(imports=imports, call=call, megabytes=megabytes)
    environment = {**os.environ, "MALLOC_ARENA_MAX": "2"}
    result = subprocess.run(
        [sys.executable, "-c", program],
        capture_output=True,
        text=True,
        cwd=REPOSITORY,
        env=environment,
        timeout=seconds,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def check(root):
    return capped("from tests.support import checked", f"checked({str(root)!r})")


def unpack(archive):
    imports = "from cdjax.cli.download import unpack"
    message = capped(imports, f"unpack(Path({str(archive)!r}), Path({str(archive.parent / 'out')!r}))")
    assert list(archive.parent.iterdir()) == [archive]
    return message


def sparse_geotiff(path, side, count=3, **layout):
    profile = {"width": side, "height": side, "count": count, "dtype": "uint8", "compress": "deflate"}
    return rasterio.open(path, "w", driver="GTiff", sparse_ok=True, **profile, **UTM, **layout)


@pytest.mark.long
@pytest.mark.parametrize("depth", [8, 16])
def test_a_png_that_claims_over_2_to_the_30_pixels(tmp_path, depth):
    path = write_pairs(tmp_path, range(6)) / "A" / "0.png"
    header = b"IHDR" + struct.pack(">IIBBBBB", 32769, 32768, depth, 2, 0, 0, 0)
    content = path.read_bytes()
    path.write_bytes(content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:])
    assert "0.png claims 32769 x 32768 pixels" in check(tmp_path)


def test_a_tiff_whose_one_block_claims_as_many(tmp_path):
    for date in ("before", "after"):
        sparse_geotiff(
            tmp_path / f"{date}.tif", 40_000, count=1, tiled=True, blockxsize=40_000, blockysize=40_000
        ).close()
    assert "claims 40000 x 40000 pixels" in check(tmp_path)


@pytest.mark.long
def test_a_scene_larger_than_the_cap_is_read_by_window(tmp_path):
    side = 8192  # Two dates and a mask are 470 MB.
    for name, count in {"before": 3, "after": 3, "label": 1}.items():
        with sparse_geotiff(tmp_path / f"{name}.tif", side, count, tiled=True) as file:
            for corner in range(100, side, 2000):
                file.write(
                    np.ones((count, 10, 10), np.uint8), window=rasterio.windows.Window(corner, corner, 10, 10)
                )
    call = f"(data := dataset('{tmp_path}')) and any(1 in data.read(pair).label for pair in data.splits.test)"
    assert capped("from tests.support import dataset", call, seconds=180) == "True\n"


@pytest.mark.parametrize(
    "name", ["../outside.png", "a/../../outside.png", "/outside.png", "..\\outside.png", "C:\\outside.png"]
)
def test_an_archive_that_would_write_outside_its_folder(tmp_path, name):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("A/fine.png", b"x")
        archive.writestr(zipfile.ZipInfo(name), b"x")
    assert "would write outside its folder" in unpack(tmp_path / "data.zip")


def test_an_archive_that_grows_over_a_hundredfold(tmp_path):
    with (
        zipfile.ZipFile(tmp_path / "data.zip", "w", zipfile.ZIP_DEFLATED) as archive,
        archive.open("A/0.png", "w") as file,
    ):
        for _ in range(400):
            file.write(bytes(2**20))
    assert "far too large" in unpack(tmp_path / "data.zip")


def test_a_checkpoint_that_names_a_callable(tmp_path):
    class Allocates:
        def __reduce__(self):
            return bytearray, (2**40,)

    with zipfile.ZipFile(tmp_path / "file.pth", "w") as archive:
        archive.writestr("file/data.pkl", pickle.dumps({"weight": Allocates()}))
    call = f"read_tensors(Path({str(tmp_path / 'file.pth')!r}))"
    assert "asks to run builtins.bytearray" in capped(
        "from cdjax.models.weights.torch_file import read_tensors", call
    )
