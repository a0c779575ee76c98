"""Infers what the values of a data set's masks mean.

That is decided once, over all the labels in use: a tile of ones is change in 0/1 and none in 1/2.
A value is written as text, "255" for a grey and "#ff0000" for a colour.
"""

import dataclasses
import functools
import itertools
from collections import Counter
from collections.abc import Container, Iterable, Mapping

import cv2
import numpy as np

from cdjax.imagery.labels.classes import BINARY, NUMBER_OR_COLOR, Classes
from cdjax.imagery.labels.values import CHANGED, IGNORED, UNCHANGED
from cdjax.imagery.pairs import Label, Mask, Raw, Valid
from cdjax.runtime import UserError, require

_STRAY_SHARE = 0.02
"""A value is a class of its own if it has more than this share of the rarer class's pixels."""
_ODD_STRAY_SHARE = 0.1
"""A value that is no usual code, such as the 128 of a smoothed edge, needs this larger share."""
_USUAL_CODES = ("0", "1", "2", "255")
_NOISE_REACH = 0.15
"""Compression noise stays within this share of the distance between the classes."""
_SMALLEST_OBJECT = 16
_MANY_VALUES = 32
_MAX_VALUES = 256
_BYTES = tuple(map(str, range(256)))


def count_values(values: np.ndarray, known: Valid = None) -> dict[str, int]:
    names, index = _distinct(values)
    counts = np.bincount(index.ravel() if known is None else index[known], minlength=len(names))
    return {names[position]: int(counts[position]) for position in np.flatnonzero(counts)}


def _distinct(values: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
    """Returns the distinct values as text, and each pixel's index among them."""
    if values.shape[-1] == 3 and (values.dtype != np.uint8 or (values[..., :1] == values).all()):
        values = values.max(-1, keepdims=True)
    if values.shape[-1] == 1:
        if values.dtype == np.uint8:
            return _BYTES, values[..., 0]
        numbers, index = np.unique(np.nan_to_num(values[..., 0]).round(2), return_inverse=True)
        return tuple(f"{number + 0:g}" for number in numbers.tolist()), index
    colors, index = np.unique(values @ (65536, 256, 1), return_inverse=True)
    if len(colors) > _MAX_VALUES:  # Compression noise. Steps of 51 leave 216 colours.
        return _distinct(((values + np.uint16(25)) // 51 * 51).astype(np.uint8))
    names = (str(color & 255) if color % 0x010101 == 0 else f"#{color:06x}" for color in colors.tolist())
    return tuple(names), index


def _points(names: Iterable[str]) -> np.ndarray:
    """Returns values as points in colour space, where a grey has three equal coordinates."""
    points = [list(bytes.fromhex(name[1:])) if name[0] == "#" else [float(name)] * 3 for name in names]
    return np.array(points, float)


def _distances(names: Iterable[str], others: Iterable[str]) -> np.ndarray:
    return np.linalg.norm(_points(names)[:, None] - _points(others), axis=-1)


@dataclasses.dataclass(frozen=True)
class Encoding:
    """An encoding turns a mask into a label. A value that it lacks means what the nearest one does."""

    meanings: tuple[tuple[str, int], ...]
    classes: Classes = BINARY

    @functools.lru_cache(maxsize=16)  # noqa: B019  An encoding is a few bytes, so keeping it alive is harmless.
    def _table(self, names: tuple[str, ...]) -> np.ndarray:
        anchors, meanings = zip(*self.meanings, strict=True)
        return np.array(meanings, np.uint8)[_distances(names, anchors).argmin(1)]

    def decode(self, mask: Mask) -> Label:
        names, index = _distinct(mask.values)
        label = cv2.LUT(index, self._table(names)) if names is _BYTES else self._table(names)[index]
        if mask.known is not None:
            label[~mask.known] = IGNORED
        return label

    def label(self, raw: Raw) -> Label:
        """Returns the pair's label, ignored where there is no data. Without a mask, the rest is unchanged."""
        label = self.decode(raw.mask) if raw.mask else np.zeros(raw.before.shape[:2], np.uint8)
        if raw.valid is not None:
            label[~raw.valid] = IGNORED
        return label

    def totals(self, histogram: dict[str, int], by_class: bool = False) -> Counter[int]:
        """Counts the pixels of each meaning. Unless `by_class`, all classes count as `CHANGED`."""
        totals: Counter[int] = Counter()
        meanings = self._table(tuple(histogram)).tolist() if histogram else []
        for meaning, count in zip(meanings, histogram.values(), strict=True):
            totals[meaning if by_class or meaning == IGNORED else min(meaning, CHANGED)] += count
        return totals

    def __str__(self) -> str:
        words = {**dict(enumerate(["unchanged", *(self.classes.names or ["changed"])])), IGNORED: "ignored"}
        listed = {number: [name for name, its in self.meanings if its == number] for number in words}
        return ", ".join(f"{'/'.join(names)} {words[number]}" for number, names in listed.items() if names)


def parse_values(key: str, text: str) -> list[str]:
    """Returns the values that are listed in a setting such as "1,255" or "#ff0000"."""
    try:
        points = _points(text.replace(",", " ").split())
        return [
            f"{red:g}" if red == green == blue else f"#{int(red):02x}{int(green):02x}{int(blue):02x}"
            for red, green, blue in points.tolist()
        ]
    except ValueError:
        remedy = "Give numbers or colours with commas, as in 1,2 or #ff0000."
        raise UserError(f"{key} is '{text}'. {remedy}") from None


def infer_encoding(
    histogram: Counter[str], change: list[str], ignore: list[str], classes: Classes = BINARY
) -> Encoding:
    """Returns the encoding that follows from the values' counts, and from those that the user has named."""
    rest = _without(histogram, ignore)
    require(rest, "Every pixel of the labels is ignored or nodata. Check that they lie on the images.")
    if classes:
        meanings = _of_named_classes(rest, classes)
    elif change:
        others = _classes(rest) if _is_noisy(rest) else rest
        meanings = {**dict.fromkeys(others, UNCHANGED), **dict.fromkeys(change, CHANGED)}
    else:
        unchanged, changed = _two_classes(rest)
        meanings = {unchanged: UNCHANGED, changed: CHANGED}
    encoding = Encoding(tuple({**meanings, **dict.fromkeys(ignore, IGNORED)}.items()), classes)
    cause = f"No label has a changed pixel: they hold {_describe(histogram)}."
    remedy = f"Check data.{'classes' if classes else 'change_values'}."
    require(encoding.totals(histogram)[CHANGED], f"{cause} {remedy}")
    return encoding


def _of_named_classes(histogram: Counter[str], classes: Classes) -> dict[str, int]:
    """Returns each value's class number, and refuses a value that is neither named nor noise.

    Polygons and prepared data arrive as the classes' codes.
    """
    meanings = dict.fromkeys(("0", *classes.background), UNCHANGED)
    meanings |= {value: number for number, each in enumerate(classes, 1) for value in each.values}
    meanings = {value: number for value, number in meanings.items() if NUMBER_OR_COLOR.fullmatch(value)}
    if len(histogram.keys() - meanings.keys()) <= max(_MANY_VALUES, len(classes)):
        meanings |= {str(code): n for n, code in enumerate(classes.codes, 1) if str(code) in histogram}
        others = _without(histogram, meanings)
    else:
        reach = _NOISE_REACH * _distances(["0"], ["255"]).item()
        far = itertools.compress(histogram, _distances(histogram, meanings).min(1) > reach)
        least = _STRAY_SHARE * (histogram.total() - max(histogram.values()))
        others = Counter({name: histogram[name] for name in far if histogram[name] > least})
    if others:
        value = others.most_common(1)[0][0]
        raise UserError(
            f"The labels hold {_describe(others)}, which data.classes does not name. Add NAME:{value} to it, "
            f"or background:0+{value} for unmarked ground, or set data.ignore_values={value}.",
            "unknown_class",
        )
    return meanings


def _is_noisy(histogram: Counter[str]) -> bool:
    """Tells whether compression or smoothing has left many values, or a run of them at either end."""
    return len(histogram) > _MANY_VALUES or {"0", "1", "2", "254", "255"} <= histogram.keys()


def _classes(histogram: Counter[str]) -> list[str]:
    """Returns the two main values, and any other that is too common to be noise."""
    names = [name for name, _ in histogram.most_common()]
    if len(names) <= 2:
        return names
    noisy, from_first = _is_noisy(histogram), _distances(names, names[:1])[:, 0]
    main = [names[0], names[np.argmax(from_first > from_first.max() / 2) if noisy else 1]]
    distances, counts = _distances(names, main), np.array([histogram[name] for name in names])
    rarer = np.bincount(distances.argmin(1), counts).min() if noisy else counts[1]
    apart = distances.min(1) > (_NOISE_REACH * distances[0, 1] if noisy else 0)
    is_usual = [name in _USUAL_CODES or name[0] == "#" for name in names]
    common = counts > rarer * np.where(is_usual, _STRAY_SHARE, _ODD_STRAY_SHARE)
    return main + [names[index] for index in np.flatnonzero(apart & common)]


def _two_classes(histogram: Counter[str]) -> tuple[str, str]:
    classes = sorted(_classes(histogram), key=lambda name: np.abs(_points([name])).sum())
    require(
        len(classes) > 1,
        f"No label has a changed pixel: every pixel is {classes[0]}. "
        "Likely the masks were exported empty, change is tagged as nodata, "
        "polygons lie off the images, or data.labeled_fraction is too small. "
        "If their nodata means unchanged, set data.mask_nodata=unchanged.",
    )
    low, high = classes[:2]
    low_from_black, high_from_black = _distances([low, high], ["0"])[:, 0]
    is_black = low_from_black <= (_NOISE_REACH * high_from_black if _is_noisy(histogram) else 0)
    require(
        len(classes) == 2 and (is_black or classes == ["1", "2"]),
        f"The labels are ambiguous: they hold {_describe(histogram)}. Say which mean change with "
        "--config.data.change_values=V,V and which to ignore with --config.data.ignore_values=V, "
        "or name them with --config.data.classes=NAME:V,NAME:V.",
    )
    return low, high


def stray_values(histogram: Counter[str], encoding: Encoding) -> str | None:
    """Returns a report of the values that were taken for noise."""
    if not (strays := _without(histogram, dict(encoding.meanings))):
        return None
    return f"{strays.total():,} stray label pixels count as the nearer class: {_describe(strays)}."


def odd_values(
    labels: Mapping[str, dict[str, int]], histogram: Counter[str], encoding: Encoding
) -> str | None:
    """Returns a report of a label whose stray values are no noise, but a code of their own.

    That is one beyond both classes, as 255 is among 0 and 1, or one that stands in for change in its file.
    """
    meanings = dict(encoding.meanings)
    strays = [name for name in histogram if name not in meanings]
    if not strays or _is_noisy(histogram):
        return None
    classes = [name for name, meaning in meanings.items() if meaning != IGNORED]
    is_beyond = _distances(strays, classes).min(1) > _distances(classes, classes).max()
    beyond = set(itertools.compress(strays, is_beyond))
    for name, values in labels.items():
        own = _without(values, meanings)
        is_one_object = len(own) == 1 and own.total() >= _SMALLEST_OBJECT
        if (is_one_object and not encoding.totals(values)[CHANGED]) or not beyond.isdisjoint(own):
            return f"The label of {name} holds {_describe(own)}, though the others mean {encoding}."
    return None


def _without(histogram: Mapping[str, int], values: Container[str]) -> Counter[str]:
    return Counter({name: count for name, count in histogram.items() if name not in values})


def _describe(histogram: Counter[str], most: int = 6) -> str:
    common = ", ".join(f"{name} ({count:,} px)" for name, count in histogram.most_common(most))
    return common + (f" and {len(histogram) - most} more values" if len(histogram) > most else "")
