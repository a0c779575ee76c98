"""Places a folder's answers on its pairs. `label`, `check` and training all judge them here."""

import collections
import functools
import hashlib
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from etils import epy

from cdjax.data import answers
from cdjax.data.answers import Answer, Feature
from cdjax.data.checks.survey import cached_map, whole_scenes
from cdjax.data.discovery.layout import Layout
from cdjax.data.ground import Ground, cut, free_pairs, usable_tiles, window_of
from cdjax.data.settings import SourceSettings
from cdjax.data.splits.choosing import Splits
from cdjax.imagery import IGNORED, UNCHANGED, FilePair, Pair, Window, canonical
from cdjax.imagery.readers.images import open_image
from cdjax.runtime import Finding, UserError, name_some, or_raise, require, warning

_ANY_CLASS = -1
_WORDS = {
    **dict.fromkeys((*answers.NO_WORDS, "0"), UNCHANGED),
    **dict.fromkeys(answers.YES_WORDS, _ANY_CLASS),
    **dict.fromkeys((answers.UNSURE, ""), IGNORED),
}
_LEFT_OUT = {
    "stray_answers": ("lie on no unlabelled ground outside val and test", ""),
    "ambiguous_answers": ("lie where several pairs overlap", "Name the pair in their column `pair`."),
    "replaced_images": (
        "were given on images that have since been replaced or removed",
        "Answer anew or, if they still hold, empty their column `images`.",
    ),
}


class Places:
    """Holds the tiles of a folder that may be asked about, and finds the answers that lie on them."""

    def __init__(self, layout: Layout, settings: SourceSettings) -> None:
        free = free_pairs(layout)
        asked = [pair for pair in free if not pair.labeled] or free
        self.ground = Ground(asked)
        tiles, self.summary = usable_tiles([tile for tile in cut(asked) if self.ground.meets(tile)], settings)
        require(tiles, f"{settings.root} has no data outside val and test. Run `cdjax check` on it.")
        # In a fixed random order, so that the first few stand for all.
        self.tiles = [tiles[index] for index in np.random.RandomState(0).permutation(len(tiles))]
        self.path, self.classes = Path(layout.root, answers.FILE), settings.named_classes()
        self.by_scene = epy.groupby(self.tiles, key=lambda tile: tile.scene)
        pairs = (pair for its in layout.splits.values() for pair in its)
        self.scenes = whole_scenes(pair for pair in pairs if isinstance(pair, FilePair))
        self._by_letters = epy.groupby(self.scenes, key=_letters)
        self.grid = functools.cache(lambda scene: self.scenes[scene].grid())
        self._digest = functools.cache(lambda scene: or_raise(*_digests([self.scenes[scene]])))
        self._meanings = _WORDS | {canonical(name): n for n, name in enumerate(self.classes.names, 1)}

    def tile_at(self, scene: str, row: int, column: int) -> FilePair | None:
        pixel = Window(row, column, 1, 1)
        return next((tile for tile in self.by_scene.get(scene, ()) if window_of(tile).overlaps(pixel)), None)

    def meaning(self, answer: str) -> int:
        """Returns the number of the label that an answer stands for, or -1 for change of any class."""
        if canonical(answer) not in self._meanings:
            choices = [*(self.classes.names or [answers.CHANGE]), answers.NO_CHANGE, answers.UNSURE]
            cause = f"The answer '{answer}' is none of {', '.join(choices)}."
            remedy = "If it is a class, name all classes with --config.data.classes=NAME,NAME."
            raise UserError(f"{cause} {remedy}", "unknown_class")
        return self._meanings[canonical(answer)]

    def images(self, scene: str) -> str:
        """Returns the column `images` of a new answer: a digest of both dates, and the pair's name."""
        return f"{self._digest(scene)} {scene}"

    def read(self) -> tuple[list[Answer], list[Finding]]:
        """Returns the stored answers that lie on a tile, and a warning for each kind of the others."""
        found, left_out = [], collections.defaultdict(list)
        for feature in answers.read_features(self.path):
            if isinstance(placed := self._placed(feature), Answer):
                found.append(placed)
            else:
                left_out[placed].append(answers.text(feature, "pair") or "no pair")
        warnings = []
        for code, names in left_out.items():
            why, remedy = _LEFT_OUT[code]
            cause = f"{len(names):,} answers {why}, and are not used: {name_some(sorted(set(names)))}."
            warnings.append(warning(code, cause, remedy, self.path))
        return found, warnings

    def _placed(self, feature: Feature) -> Answer | str:
        """Returns a feature's answer, or the code of the reason why it is left out."""
        name = answers.text(feature, "pair")
        digest, _, name_then = answers.text(feature, "images").partition(" ")
        scenes = [name] if name in self.scenes else self._by_letters.get(_letters(name), [])
        # The digest finds a renamed pair, unless the user has since put another name in the column.
        if digest and _letters(name_then) == _letters(name):
            scenes = [it for it in scenes if self._digest(it) == digest] or self._by_digest.get(digest, [])
            if not scenes:
                return "replaced_images"
        pixels = self._within({each: answers.pixel(feature, self.grid(each)) for each in scenes})
        if not pixels and feature.get("geometry"):
            everywhere = {each: answers.pixel_by_geometry(feature, self.grid(each)) for each in self.scenes}
            pixels = self._within(everywhere)
        if len(pixels) > 1:
            return "ambiguous_answers"
        for scene, pixel in pixels.items():
            if self.tile_at(scene, *pixel):
                said = answers.text(feature, "answer")
                return Answer(scene, *pixel, said, *answers.stroke(feature), answers.size(feature))
        return "stray_answers"

    def _within(self, pixels: dict[str, tuple[int, int] | None]) -> dict[str, tuple[int, int]]:
        found = ((scene, pixel) for scene, pixel in pixels.items() if pixel)
        return {scene: at for scene, at in found if self.grid(scene).whole.overlaps(Window(*at, 1, 1))}

    @functools.cached_property
    def _by_digest(self) -> dict[object, list[str]]:
        digests = dict(zip(self.scenes, _digests(list(self.scenes.values())), strict=True))
        return epy.groupby(self.scenes, key=digests.get)

    def for_training(
        self, splits: Splits, findings: list[Finding], repeats: Iterable[Pair] = ()
    ) -> tuple[list[Answer], list[FilePair]]:
        """Returns the answers that training learns, and the tiles that their map may label.

        Both are empty if they would teach nothing, which is refused unless there are drawn labels.
        `repeats` are pairs that share an image with val or test, which would leak through their answers.
        """
        held_out, drawn = Ground([*splits.val, *splits.test, *repeats]), Ground(splits.labeled)
        stored, warnings = self.read()
        findings += warnings
        given = [each for each in stored if not held_out.holds(*each[:3])]
        marked = {self.meaning(each.answer) for each in given} - {UNCHANGED, IGNORED}
        tiles = [tile for tile in self.tiles if not (held_out.meets(tile) or drawn.meets(tile))]
        if tiles and marked and (max(marked) > 0 or not self.classes):
            cause = f"{answers.FILE} holds {len(given):,} answered places, which training learns from."
            findings.append(Finding("answers", cause))
            return given, tiles
        what = "a class" if self.classes else "change"
        cause = f"No answer in {self.path} marks {what} on unlabelled ground"
        reason = f"\n{warnings[0]}" if warnings else ""
        require(splits.labeled, f"{cause}. Answer more with `cdjax label`.{reason}")
        findings.append(Finding("answers", f"{cause}, so only the drawn labels are learnt."))
        return [], []


def _letters(name: str) -> tuple[str, ...]:
    """Drops a name's punctuation, since GDAL saves the name 2021/05/03 as the date 2021-05-03."""
    return tuple(re.findall(r"[^\W_]+", name))


def _digests(scenes: list[FilePair]) -> Iterable[str | UserError]:
    """Hashes each scene's stored pixels, which survive a copy, a new name and any option of reading.

    A scene of over 2,048 px a side is sampled. Answers store the result, so it must never change.
    """

    def digest(pair: FilePair) -> str:
        pixels = hashlib.sha256()
        for path in (pair.before, pair.after):
            with open_image(path) as (image, _):
                for window in image.grid.whole.spread(256, 8):
                    pixels.update(np.ascontiguousarray(image.read(window)[0]).data)
        return pixels.hexdigest()[:12]

    return cached_map("Comparing with the answers", digest, scenes)
