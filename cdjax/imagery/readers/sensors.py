"""Knows what each sensor's bands measure, and what a product's name says."""

import datetime
import re
from typing import NamedTuple

SURFACE, TOP_OF_ATMOSPHERE = "surface reflectance (Level 2)", "top-of-atmosphere (Level 1)"


def _bands(numbers: str, colors: str) -> dict[str, str]:
    return {f"b{number}": color for number, color in zip(numbers.split(), colors.split(), strict=True)}


_MSI = _bands(
    "1 2 3 4 5 6 7 8 8a 9 10 11 12",
    "coastal blue green red rededge1 rededge2 rededge3 nir nir08 nir09 cirrus swir16 swir22",
)
COLORS = {
    "Sentinel-2": _MSI,
    "HLS S30": _MSI | {"b8": "nirbroad", "b8a": "nir"},  # HLS adjusts B8A to Landsat's near infrared.
    "Landsat 8-9": _bands(
        "1 2 3 4 5 6 7 8 9 10 11", "coastal blue green red nir swir16 swir22 pan cirrus lwir11 lwir12"
    ),
    "Landsat 4-7": _bands("1 2 3 4 5 6 7 8", "blue green red nir swir16 lwir swir22 pan"),
    "PlanetScope": {},  # Its files name their bands by colour.
}
"""This table gives STAC's common name by sensor and band. HLS's L30 has the bands of Landsat 8."""

_TILE = r"T\d\d[A-Z]{3}"
_IDS = (
    ("Sentinel-2", r"S2[A-D]_MSIL(?P<level>\d)\w_(?P<day>\d{8})T\d{6}"),
    ("Landsat 8-9", r"L[CO]0[89]_L(?P<level>\d)\w\w_\d{6}_(?P<day>\d{8})_\d{8}_0[12]_(T1|T2|RT)"),
    ("Landsat 4-7", r"L[TE]0[4-7]_L(?P<level>\d)\w\w_\d{6}_(?P<day>\d{8})_\d{8}_0[12]_(T1|T2|RT)"),
    ("Landsat 8-9", rf"HLS\.L30\.{_TILE}\.(?P<day>\d{{7}})T\d{{6}}\.v(?P<level>2)"),
    ("HLS S30", rf"HLS\.S30\.{_TILE}\.(?P<day>\d{{7}})T\d{{6}}\.v(?P<level>2)"),
    ("PlanetScope", r"(?P<day>\d{8})_\d{6}(_\d{1,2})?_[0-9a-f]{4}_[13]B_(?P<level>)"),
    # Other hosts name their copies like this.
    ("Landsat 8-9", r"(?<![^\W_])L[CO]0?[89][_\d](?P<level>)(?P<day>)"),
    ("Landsat 4-7", r"(?<![^\W_])L[TE]0?[457][_\d](?P<level>)(?P<day>)"),
    ("Sentinel-2", rf"{_TILE}_\d{{8}}T\d{{6}}(?P<level>)(?P<day>)"),
)


class ProductId(NamedTuple):
    sensor: str = ""
    level: str = ""
    day: str = ""
    """The day is written YYYYMMDD, and is known only from a provider's whole id."""


def identify(name: str) -> ProductId:
    """Returns the sensor, level and day that a name gives. Each is empty if the name does not say."""
    for sensor, pattern in _IDS:
        if match := re.search(pattern, name):
            day, level = match["day"], {"1": TOP_OF_ATMOSPHERE, "2": SURFACE}.get(match["level"], "")
            if len(day) == 7:
                day = f"{day_of_year(day):%Y%m%d}"
            if sensor == "PlanetScope" and "Analytic" in name:
                level = SURFACE if "_SR" in name else TOP_OF_ATMOSPHERE
            return ProductId(sensor, level, day)
    return ProductId()


def day_of_year(digits: str) -> datetime.date:
    """Parses YYYYDDD, which is how HLS writes a date."""
    return datetime.date(int(digits[:4]), 1, 1) + datetime.timedelta(int(digits[4:]) - 1)
