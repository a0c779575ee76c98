"""Backs the page of `cdjax view`, which shows a finished map or asks about its sample points."""

import dataclasses
import functools
import shlex
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from cdjax.cli.page.subject import Layers, Subject, asking, pyramid
from cdjax.data import SourceSettings
from cdjax.data.discovery.matching import is_folder_of_images, namesakes, pair_folders
from cdjax.evaluation.areas import points
from cdjax.evaluation.areas.maps import ChangeMap, NotAMask, Stated
from cdjax.imagery import FilePair, Window
from cdjax.imagery.pictures import CHANGE_COLOR
from cdjax.imagery.readers import polygons, products
from cdjax.imagery.readers.images import open_image
from cdjax.imagery.readers.provenance import is_own_map
from cdjax.imagery.series.date_maps import dates_of
from cdjax.labeling.active_learning.session import Question
from cdjax.runtime import UserError, progress, require


def open_pairs(before: Path, after: Path, settings: SourceSettings) -> dict[str, FilePair]:
    """Returns the pairs of two images or two folders."""
    for path in (before, after):
        require(path.exists() or products.is_pattern(path), f"There is no image {path}. Check the path.")
    found = pair_folders(before, after) if is_folder_of_images(before) else {after.name: (before, after)}
    pairs = {
        name: FilePair(scene=name, labeled=False, before=one, after=other, options=settings.read_options())
        for name, (one, other) in found.items()
    }
    next(iter(pairs.values())).cut(Window(0, 0, 1, 1)).read()  # What cannot be read is refused now.
    return pairs


class Viewing(Subject):
    """Shows a finished map. A map of dates has a pair for each, which shows the change until then."""

    def __init__(self, pairs: dict[str, FilePair], path: Path, stated: Stated | None = None) -> None:
        remedy = "With folders of images, name one of maps."
        require(path.is_dir() or len(pairs) == 1, f"{path} is no folder. {remedy}")
        self._days = {str(date.fromisoformat(str(code))): code for code in list(dates_of(path))[1:]}
        if self._days:
            (pair,), images = pairs.values(), dates_of(path)
            later = images if pair.before in images.values() else dict.fromkeys(images, pair.after)
            pairs = {name: dataclasses.replace(pair, after=later[code]) for name, code in self._days.items()}
        self._maps = namesakes(list(pairs.values()), path) if path.is_dir() else dict.fromkeys(pairs, path)
        self._decoding = functools.cache(lambda file: _decoding(ChangeMap(file, stated)))
        first = next(iter(pairs))
        mask = self._decoding(self._maps[first])[0]
        super().__init__(path.name, pairs, mask.legend.colors() if mask else {"change": CHANGE_COLOR})
        self._squares = pyramid(self._read, self.size)
        self._read(first, Window(0, 0, 1, 1))  # A map of other ground is refused now.

    def state(self) -> dict[str, Any]:
        return super().state() | {"is_dated": bool(self._days)}

    def _read(self, pair: str, window: Window) -> Layers:
        """Draws a mask's classes in their colours, and a probability as opacity."""
        with (
            open_image(self.pairs[pair].before) as (before, _),
            open_image(self._maps[pair], before) as (image, _),
        ):
            pixels, valid = image.read_mask(window, by_number=True)
        if self._days:
            pixels = pixels * (pixels[..., :1] <= self._days[pair])
        mask, top = self._decoding(self._maps[pair])
        if mask:
            return mask.legend.palette(self.legend)[mask.label(pixels, valid)][None]
        values = np.nan_to_num(pixels.max(-1)) * (True if valid is None else valid)
        picture = np.empty((*values.shape, 4), np.uint8)
        picture[..., :3], picture[..., 3] = CHANGE_COLOR, 255.0 * np.clip(values / top, 0, 1)
        return picture[None]

    def overlay(self, pair: str, level: int, row: int, column: int) -> np.ndarray | None:
        return None if (layers := self._squares(pair, level, row, column)) is None else layers[0]


def _decoding(mapped: ChangeMap) -> tuple[ChangeMap | None, float]:
    """Returns the map if it is a mask, or else the value that stands for a probability of 1."""
    try:
        progress.say(*mapped.legend.findings)
    except NotAMask:
        largest = 1 if is_own_map(mapped.path) else mapped.largest()
        return None, next((top for top in (1, 100, 255) if largest <= top), largest)
    except UserError:  # Where the values are in doubt, the legend lists them all and claims nothing.
        return ChangeMap(mapped.path, Stated(tuple(mapped.found - {0}))), 1
    return mapped, 1


class Checking(Subject):
    """Asks about sample points. It hides the map, which would sway the answers.

    The file is read anew for each request, since a GIS or `cdjax area` may change it meanwhile.
    """

    def __init__(
        self, pairs: dict[str, FilePair], path: Path, file: str, stated: Stated | None = None, asks: str = ""
    ) -> None:
        require(len(pairs) == 1, "--points are of one map. Give two images, and not folders.")
        ((self._name, pair),), self._mapped = pairs.items(), ChangeMap(path, stated)
        self._layer, self._grid = polygons.only_layer(file, "--points"), pair.grid()
        cause = f"{pair.before} is not georeferenced, so --points have no place on it."
        require(self._grid.is_placed, f"{cause} Use GeoTIFFs.")
        self._given: list[tuple[str, str]] = []
        """This holds the stamp and the answer of each point that was answered on this page."""
        self._open_points()
        (ground, _), *marked = ((str(value), name) for value, name in self._mapped.legend.names.items())
        self._asking = asking(asks, dict(marked), ground, points.UNSURE)
        self._next = shlex.join(["cdjax", "area", str(path), f"--reference={file}", "--out=report.html"])
        progress.say(*self._mapped.legend.findings)
        super().__init__(self._layer.path.name, pairs, {})

    def _open_points(self) -> tuple[points.Points, dict[int, Question]]:
        """Returns the file's points, and a question for each unanswered one, by its row in the file."""
        found = points.read_own(self._layer, self._mapped)
        left = [rows[0] for rows in found.copies() if not any(found.answers[row] for row in rows)]
        remedy = "Give their own map."
        require(np.isfinite(found.places).all(), f"Points of {self._layer} lie off the map. {remedy}")
        pixels = np.floor(self._mapped.grid.located_in(self._grid, found.places)).astype(int).tolist()
        return found, {row: Question(self._name, pixels[row][1], pixels[row][0], 1) for row in left}

    def state(self) -> dict[str, Any]:
        found, left = self._open_points()
        total = len(found.copies())
        return super().state() | {
            **self._asking,
            "question": next(iter(left.values()))._asdict() if left else None,
            "points": [total - len(left), total],
            "report": self._next,
        }

    def answer(self, question: Question, answer: str) -> None:
        choices = [each["answer"] for each in self._asking["choices"]]
        require(answer in choices, f"'{answer}' is no choice. Reload the page.")
        found, left = self._open_points()
        rows = [row for row, each in left.items() if each == question]
        remedy = "Reload the page."
        require(rows, f"That point of {self._layer} is gone or answered, so nothing was saved. {remedy}")
        points.write_answer(self._layer, rows[0], answer, found.stamps[rows[0]])
        self._given.append((found.stamps[rows[0]], answer))

    def undo(self) -> None:
        """Takes back this page's last answer, unless it has been changed elsewhere."""
        if not self._given:
            return
        found = points.read_own(self._layer, self._mapped)
        for row, cells in enumerate(zip(found.stamps, found.answers, strict=True)):
            if cells == self._given[-1]:
                points.write_answer(self._layer, row, None, cells[0])
        self._given.pop()
