"""The one rule that tells quality layers from bands and labels, and what their codes mean."""

import functools
import os
import re
from pathlib import Path

import numpy as np

_KINDS = {
    "scl": "scl",
    "qa_pixel": "qa.?pixel",
    "fmask": "c?fmask",
    "udm2": "udm2",
    "msk_classi": "msk.?classi",
    "qa60": "qa60",
    "clm": "clm",
    "cloud": "clouds?(?:.?mask)?",
    "": "b?qa|udm|msk|qa[12]0",
}
"""The words of each, best first. The last are quality layers whose codes we do not read."""
_PATTERNS = {
    kind: re.compile(rf"(?<![^\W_])(?:{words})(?![^\W_])", re.IGNORECASE) for kind, words in _KINDS.items()
}
_EXTRA = re.compile(
    r"(?<![^\W_])(thumb(nail)?|preview|quick.?look|browse|metadata|inc|incidence|angle|dem|ls.map|layover)(?![^\W_])",
    re.IGNORECASE,
)
_OF_PLANET = re.compile(r"analytic(ms)?|visual|sr|8b|toar|harmonized|dn")
_SUFFIXES = (".tif", ".tiff", ".jp2", ".img", ".png")


def kind_of(name: str) -> str | None:
    """Of a file or a band. None for what is no quality layer."""
    return next((kind for kind, pattern in _PATTERNS.items() if pattern.search(name)), None)


def rank(name: str) -> int:
    return list(_KINDS).index(kind_of(name) or "")


def is_extra(name: str) -> bool:
    """Whether it is something that comes along with a delivery, such as a thumbnail."""
    return kind_of(name) is not None or bool(_EXTRA.search(name))


def beside(image: Path) -> list[Path]:
    """The quality layers that are named as this image, such as `x_cloud.tif` for `x.tif`. Best first."""
    layers = _layers_in(image.parent, image.parent.stat().st_mtime_ns)
    return [] if kind_of(image.stem) is not None else layers.get(_essence(image.stem), [])


@functools.lru_cache(maxsize=256)
def _layers_in(folder: Path, modified: int) -> dict[tuple[str, ...], list[Path]]:
    layers: dict[tuple[str, ...], list[Path]] = {}
    for name in sorted(os.listdir(folder), key=lambda name: (rank(name), name)):  # noqa: PTH208
        if name.lower().endswith(_SUFFIXES) and (kind := kind_of(name)) is not None:
            layers.setdefault(_essence(_PATTERNS[kind].sub("", Path(name).stem)), []).append(folder / name)
    return layers


def _essence(stem: str) -> tuple[str, ...]:
    return tuple(word for word in re.findall(r"[^\W_]+", stem.lower()) if not _OF_PLANET.fullmatch(word))


def meaning_of(kind: str, codes: np.ndarray, is_hls: bool) -> str | None:
    """How `unclear` is to read a layer with those distinct values. None where they cannot be its codes."""
    if kind == "fmask" and not is_hls and np.isin(codes, (0, 1, 2, 3, 4, 255)).all():
        return "fmask_classes"
    if kind == "cloud":  # Anything else is a probability, or has classes that we cannot know.
        return kind if np.isin(codes, (0, 1, 255)).all() else None
    # A real layer has a few dozen values. The bits of a blended one mean nothing.
    return kind if len(codes) <= 100 else None


def unclear(meaning: str, layer: np.ndarray) -> np.ndarray:
    """Where the ground is not seen."""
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
        case "qa60":  # The same.
            return codes & (0b11 << 10) > 0
    return codes > 0  # Each bit of Theia's CLM is a kind of cloud or shadow.
