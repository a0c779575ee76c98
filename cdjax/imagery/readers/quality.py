"""Tells quality layers from bands and labels by their names, and decodes their clouds."""

import functools
import os
import re
from pathlib import Path

import numpy as np

from cdjax.imagery.readers.text import word

_KINDS = {
    "scl": word("scl"),
    "qa_pixel": word("qa.?pixel"),
    "fmask": word("c?fmask"),
    "udm2": word("udm2"),
    "msk_classi": word("msk.?classi"),
    "qa60": word("qa60"),
    "clm": word("clm"),
    "cloud": word("clouds?(?:.?mask)?"),
    "": word("b?qa|udm|msk|qa[12]0"),
}
"""Each kind of layer is named by these words. The best comes first, and the last is not decoded."""
_EXTRA = word("thumb(nail)?|preview|quick.?look|browse|metadata|inc|incidence|angle|dem|ls.map|layover")
_OF_PLANET = re.compile(r"analytic(ms)?|visual|sr|8b|toar|harmonized|dn")
_SUFFIXES = (".tif", ".tiff", ".jp2", ".img", ".png")


def kind_of(name: str) -> str | None:
    """Returns the kind of quality layer that a file's or band's name means, or None if it means none."""
    return next((kind for kind, pattern in _KINDS.items() if pattern.search(name)), None)


def rank(name: str) -> int:
    return list(_KINDS).index(kind_of(name) or "")


def is_extra(name: str) -> bool:
    """Tells whether the name is of a quality layer, a thumbnail or another by-product of a delivery."""
    return kind_of(name) is not None or bool(_EXTRA.search(name))


def beside(image: Path) -> list[Path]:
    """Returns the quality layers named after the image, as `x_cloud.tif` is after `x.tif`, the best first."""
    layers = _layers_in(image.parent, image.parent.stat().st_mtime_ns)
    return [] if kind_of(image.stem) is not None else layers.get(_key_words(image.stem), [])


@functools.lru_cache(maxsize=256)
def _layers_in(folder: Path, modified: int) -> dict[tuple[str, ...], list[Path]]:
    layers: dict[tuple[str, ...], list[Path]] = {}
    for name in sorted(os.listdir(folder), key=lambda name: (rank(name), name)):  # noqa: PTH208
        if name.lower().endswith(_SUFFIXES) and (kind := kind_of(name)) is not None:
            layers.setdefault(_key_words(_KINDS[kind].sub("", Path(name).stem)), []).append(folder / name)
    return layers


def _key_words(stem: str) -> tuple[str, ...]:
    return tuple(each for each in re.findall(r"[^\W_]+", stem.lower()) if not _OF_PLANET.fullmatch(each))


def meaning_of(kind: str, codes: np.ndarray, is_hls: bool) -> str | None:
    """Returns how `unclear` must decode a layer with those distinct values, or None if they are no codes."""
    if kind == "fmask" and not is_hls and np.isin(codes, (0, 1, 2, 3, 4, 255)).all():
        return "fmask_classes"
    if kind == "cloud":  # Anything else is a probability, or has classes that we cannot know.
        return kind if np.isin(codes, (0, 1, 255)).all() else None
    # A real layer has a few dozen values. The bits of a blended one mean nothing.
    return kind if len(codes) <= 100 else None


def unclear(meaning: str, layer: np.ndarray) -> np.ndarray:
    """Returns where the layer says that the ground is hidden."""
    codes = layer[..., 0].astype(np.int64)
    match meaning:
        case "scl":  # No data, defective, cloud shadow, cloud of medium and of high probability, cirrus.
            return np.isin(codes, (0, 1, 3, 8, 9, 10))
        case "qa_pixel":  # Fill, dilated cloud, cirrus, cloud, cloud shadow.
            return codes & 0b11111 > 0
        case "fmask":  # Cloud, next to cloud or shadow, cloud shadow.
            return codes & 0b1110 > 0
        case "fmask_classes":  # Cloud shadow, cloud, no data.
            return np.isin(codes, (2, 4, 255))
        case "udm2":  # Neither clear nor snow.
            return np.asarray(~layer[..., :2].any(-1))
        case "msk_classi":  # Opaque cloud, or cirrus.
            return np.asarray(layer[..., :2].any(-1))
        case "qa60":  # Opaque cloud, or cirrus.
            return codes & (0b11 << 10) > 0
    return codes > 0  # Each bit of Theia's CLM is a kind of cloud or shadow.
