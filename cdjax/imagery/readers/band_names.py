"""Finds the names of bands in file names, descriptions, colour tags and wavelengths."""

import itertools
import re
from collections.abc import Sequence

from cdjax.imagery.readers.text import word

RGB = ("red", "green", "blue")
POLARISATIONS = ("vv", "vh", "hh", "hv")
_WORDS = (
    *(*RGB, "nir", "swir16", "swir22", "coastal", "rededge", "rededge1", "rededge2", "rededge3"),
    *("nir08", "nir09", "cirrus", "yellow", "pan", "lwir", "lwir11", "lwir12", *POLARISATIONS),
)
"""These are STAC's common names and radar's polarisations. A folder of such files is read in this order."""
_ALIASES = {"swir1": "swir16", "swir2": "swir22"}
_LETTERS = {"r": "red", "g": "green", "b": "blue", "n": "nir", "nearinfrared": "nir"}
_BAND = word(rf"(?:b|band)[_ ]?(\d{{1,3}})(a?)|({'|'.join([*_WORDS, *_ALIASES])})")
_WAVELENGTHS = {
    "coastal": (0.40, 0.452),
    "blue": (0.452, 0.52),
    "green": (0.52, 0.58),
    "yellow": (0.58, 0.62),
    "red": (0.62, 0.69),
    "rededge1": (0.69, 0.73),
    "rededge2": (0.73, 0.76),
    "rededge3": (0.76, 0.79),
    "nir": (0.79, 0.90),
    "nir09": (0.90, 1.05),
    "cirrus": (1.35, 1.40),
    "swir16": (1.55, 1.75),
    "swir22": (2.08, 2.35),
    "lwir": (10.0, 12.6),
}
"""The centre of each kind of band lies between these wavelengths, in micrometres."""


def find(text: str) -> tuple[str, re.Match] | None:
    """Returns the last band name in `text`, in its standard spelling, and its match."""
    if not (matches := list(_BAND.finditer(text))):
        return None
    number, letter, color = (group.lower() for group in matches[-1].groups(""))
    return _ALIASES.get(color, color) or f"b{int(number)}{letter}", matches[-1]


def rank(name: str) -> tuple[int, str]:
    """Returns a key that sorts bands, with B8A after B08."""
    return (_WORDS.index(name), "") if name in _WORDS else (int(name.strip("ba")), name)


def of_tags(tags: Sequence[str]) -> tuple[str, ...]:
    """Returns the bands' colours if red, green and blue are each tagged once. Other bands get numbers."""
    others = itertools.count(1)
    colors = tuple(tag if tag in RGB else f"other{next(others)}" for tag in tags)
    return colors if all(colors.count(color) == 1 for color in RGB) else ()


def of_wavelengths(texts: Sequence[str]) -> tuple[str, ...]:
    """Returns the bands' colours by their micrometres or nanometres, or nothing unless each has its own."""
    try:
        centres = [each / 1000 if each > 100 else each for each in map(float, texts)]
    except ValueError:
        return ()
    colors = [name for each in centres for name, (low, high) in _WAVELENGTHS.items() if low <= each < high]
    if colors.count("nir") == 2:  # Sentinel-2 has a broad band, and then a narrow one.
        colors[len(colors) - 1 - colors[::-1].index("nir")] = "nir08"
    return tuple(colors) if len(set(colors)) == len(texts) > 1 else ()


def of_descriptions(descriptions: Sequence[str | None], of_a_sensor: bool = False) -> tuple[str, ...]:
    """Returns the bands' names if each has its own. "Band 1, Band 2, ..." are names only for a sensor."""

    def name(text: str) -> str:
        plain = re.sub(r"[\W_]", "", text.lower())
        if plain in (*_WORDS, *_LETTERS):
            return _LETTERS.get(plain, plain)
        return found[0] if (found := find(text)) else plain

    names = tuple(name(text or "") for text in descriptions)
    only_count = not of_a_sensor and names == tuple(f"b{number}" for number in range(1, len(names) + 1))
    return names if all(names) and len(set(names)) == len(names) > 1 and not only_count else ()
