"""The page of `cdjax view`: a finished map, or the sample points that measure one."""

import collections
from pathlib import Path
from typing import Any

import numpy as np

from cdjax.areas import points
from cdjax.areas.maps import ChangeMap
from cdjax.asking.session import Question
from cdjax.data.checks.summary import examine
from cdjax.data.discovery.named import is_folder_of_images, namesakes, pair_folders
from cdjax.data.settings import SourceSettings
from cdjax.errors import require
from cdjax.imagery.bands import Bands
from cdjax.imagery.classes import ChangeClass, Classes
from cdjax.imagery.file_pair import FilePair
from cdjax.imagery.pairs import Window
from cdjax.imagery.readers import polygons, products
from cdjax.imagery.readers.images import open_image
from cdjax.outputs.rasters import class_colors
from cdjax.page import pictures
from cdjax.page.subject import Subject, choices
from cdjax.reports.pictures import CHANGE_COLOR


def open_pairs(before: Path, after: Path, settings: SourceSettings) -> tuple[dict[str, FilePair], Bands]:
    """Of two images or two folders. A sample of the first pair sets the contrast."""
    for path in (before, after):
        require(path.exists() or products.is_pattern(path), f"There is no image {path}. Check the path.")
    found = pair_folders(before, after) if is_folder_of_images(before) else {after.name: (before, after)}
    pairs = {
        name: FilePair(scene=name, labeled=False, before=one, after=other, options=settings.read_options())
        for name, (one, other) in found.items()
    }
    first = next(iter(pairs.values()))
    summary = examine(
        {"train": list(map(first.cut, Window(0, 0, *first.header()[:2]).spread(256, 4)))}, settings
    )
    summary.require_readable()
    return pairs, summary.bands()


class Viewing(Subject):
    def __init__(self, pairs: dict[str, FilePair], bands: Bands, path: Path) -> None:
        require(
            path.is_dir() or len(pairs) == 1,
            f"{path} is no folder. With folders of images, name one of maps.",
        )
        self._maps = namesakes(list(pairs.values()), path) if path.is_dir() else dict.fromkeys(pairs, path)
        first = ChangeMap(next(iter(self._maps.values())))
        named = Classes(tuple(ChangeClass(first.name(value), (str(value),)) for value in first.values[1:]))
        self._colors = dict(zip(first.values[1:], class_colors(named), strict=True))
        legend = dict(zip(named.names, self._colors.values(), strict=True)) or {"change": CHANGE_COLOR}
        super().__init__(path.name, pairs, bands, legend)
        self._squares = pictures.pyramid(self._read, self.size)
        self._read(next(iter(pairs)), Window(0, 0, 1, 1))  # A map of other ground is refused now.

    def _read(self, pair: str, window: Window) -> pictures.Layers:
        """A probability becomes opacity."""
        with (
            open_image(self.pairs[pair].before) as (before, _),
            open_image(self._maps[pair], before) as (image, _),
        ):
            pixels, valid = image.read_numbers(window)
        values = np.nan_to_num(pixels.max(-1)) * (True if valid is None else valid)
        picture = np.empty((*values.shape, 4), np.uint8)
        picture[..., :3], picture[..., 3] = CHANGE_COLOR, 255.0 * np.clip(values, 0, 1)
        for value, color in self._colors.items():
            picture[values == value, :3] = color
        return picture[None]

    def overlay(self, pair: str, level: int, row: int, column: int) -> np.ndarray | None:
        return None if (layers := self._squares(pair, level, row, column)) is None else layers[0]


class Checking(Subject):
    """It hides the map, which would sway the answers."""

    def __init__(self, pairs: dict[str, FilePair], bands: Bands, path: Path, file: str) -> None:
        require(len(pairs) == 1, "--points are of one map. Give two images, and not folders.")
        ((self._name, pair),), mapped = pairs.items(), ChangeMap(path)
        self._layer = polygons.only_layer(file, "--points")
        places = points.read_own(self._layer, mapped).places
        self._pixels = np.floor(mapped.grid.located_in(pair.grid(), places)).astype(int)[:, ::-1].tolist()
        collections.deque(mapped.labels(), 0)  # Reading it finds its values.
        marked = {str(value): mapped.name(value) for value in sorted(mapped.values) if value}
        self._choices = choices(marked, "0", points.UNSURE)
        super().__init__(self._layer.path.name, pairs, bands, {})

    def _questions(self, are_answered: bool) -> dict[int, Question]:
        given = points.read_answers(self._layer)
        return {
            index: Question(self._name, row, column, 1)
            for index, (row, column) in enumerate(self._pixels)
            if bool(given[index]) == are_answered
        }

    def state(self) -> dict[str, Any]:
        left = list(self._questions(False).values())
        return super().state() | {
            "question": left[0]._asdict() if left else None,
            "choices": self._choices,
            "progress": f"Points: {len(self._pixels) - len(left)} of {len(self._pixels)}",
        }

    def answer(self, question: Question, answer: str) -> None:
        require(
            answer in [each["answer"] for each in self._choices], f"'{answer}' is no choice. Reload the page."
        )
        for index in [index for index, each in self._questions(False).items() if each == question][:1]:
            points.write_answer(self._layer, index, answer)

    def undo(self) -> None:
        for index in list(self._questions(True))[-1:]:
            points.write_answer(self._layer, index, None)

    def overlay(self, pair: str, level: int, row: int, column: int) -> None:
        return None
