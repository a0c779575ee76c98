"""Turns filled-in points into a sample, or refuses those that would bias it."""

from typing import NamedTuple

import numpy as np
import scipy.stats
from jaxtyping import Float

from cdjax.data.answers import NO_WORDS, UNSURE, YES_WORDS
from cdjax.evaluation.areas.counting import Counts
from cdjax.evaluation.areas.estimating import UNKNOWN, Sample
from cdjax.evaluation.areas.maps import RINGS, ChangeMap, class_of, merged
from cdjax.evaluation.areas.points import REFERENCE, Points, stamps
from cdjax.imagery.aoi import misses
from cdjax.imagery.labels.classes import canonical
from cdjax.imagery.labels.values import IGNORED, UNCHANGED
from cdjax.runtime.errors import Finding, UserError, name_some, require, warning

_BLANK = -2
_CHANCE_OF_CROWDING = 1e-5


class Checked(NamedTuple):
    sample: Sample
    places: Float[np.ndarray, "points 2"]
    counts: Counts
    """These are counted by the sample's strata, which may be just the classes."""
    tally: dict[str, int]
    """The tally says how many points are used, blank and outside."""


def check(points: Points, mapped: ChangeMap, counts: Counts, found: list[Finding]) -> Checked:
    layer = points.layer
    if (counts.at_places == IGNORED).all():
        raise misses(layer, mapped.path)
    firsts, truth = _distinct(points, mapped, found)
    if not _has_rings(points, firsts, mapped, counts, found):
        areas, pixels = merged(counts.areas), merged(counts.pixels)
        counts = Counts(areas, pixels, class_of(counts.at_places), counts.objects)
    strata, is_answered = counts.at_places[firsts], truth >= 0
    require(is_answered.any(), f"No point of {layer} is answered. Fill in its column `{REFERENCE}`.")
    blank, outside = int((~is_answered).sum()), int((is_answered & (strata == IGNORED)).sum())
    used = np.bincount(strata[is_answered], minlength=256)[:IGNORED]
    lacking = np.unique(class_of(np.flatnonzero(used < np.minimum(counts.pixels[:IGNORED], 2))))
    names = name_some([mapped.legend.names[mapped.values[number]] for number in lacking])
    require(
        not names,
        f"{layer} has too few answered points where the map says {names} ({blank} are blank). Answer more.",
    )

    # The order of cdjax's points is random, so those up to the last answer are a sample too.
    reached = np.flatnonzero(truth != _BLANK)[-1] + 1 if points.stamps else len(truth)
    is_kept = (np.arange(len(truth)) < reached) & (strata != IGNORED)
    if waiting := len(truth) - reached:
        cause = f"The last {waiting} of {len(truth)} points are not answered yet, and are left out."
        found.append(warning("blank_points", cause, "Answer them to narrow the intervals.", layer.path))
    if unsure := (is_kept & ~is_answered).sum():
        cause = f"{unsure} of {len(truth)} points are blank or unsure, so the intervals allow for any answer."
        found.append(warning("blank_points", cause, "Answer them to narrow those.", layer.path))
    if outside:
        found.append(warning("outside", f"{outside} points lie where the map has no data, and are left out."))
    areas = np.append(counts.areas[0, :IGNORED], 0)
    sample = Sample(areas, strata[is_kept], np.maximum(truth[is_kept], UNKNOWN))
    tally = {"used": int(used.sum()), "blank": blank, "outside": outside}
    return Checked(sample, points.places[firsts][is_kept], counts, tally)


def require_drawn_from(points: Points, mapped: ChangeMap, strata: np.ndarray, pixels: np.ndarray) -> None:
    require(
        points.stamps == stamps(points.places, strata, pixels),
        f"Points of {points.layer} were moved or added, or are of another map than {mapped.path}. "
        "Give their own map, or draw a new sample.",
    )


def _distinct(points: Points, mapped: ChangeMap, found: list[Finding]) -> tuple[list[int], np.ndarray]:
    """Returns the first row of each point, and its true class. Copies that disagree make it unknown."""
    given, copies = _true_classes(points, mapped), points.copies()
    answers = [{given[row] for row in rows} for rows in copies]
    truth = [max(each) if len(each - {UNKNOWN, _BLANK}) < 2 else UNKNOWN for each in answers]
    if repeats := len(given) - len(copies):
        cause = f"{repeats} rows of {points.layer} repeat a point, which counts once."
        found.append(warning("repeated_points", cause, "Where its answers differ, it counts as unsure."))
    return [rows[0] for rows in copies], np.array(truth, int)


def _true_classes(points: Points, mapped: ChangeMap) -> list[int]:
    """Returns each answer as the number of a label."""
    names = mapped.legend.names
    known = dict.fromkeys(NO_WORDS, 0)
    if len(names) == 2:
        known |= dict.fromkeys(YES_WORDS, 1)
    if set(points.answers) & set(map(str, mapped.values[1:])):  # Or else 0 and 1 may stand for 1 and 2.
        known["0"] = 0
    known |= {canonical(name): number for number, name in enumerate(names.values())}
    known |= {str(value): number for number, value in enumerate(names)} | {"": _BLANK, UNSURE: UNKNOWN}
    if others := sorted(set(points.answers) - known.keys()):
        choices = ", ".join(f"{value} ({name})" for value, name in names.items())
        raise UserError(
            f"The column `{REFERENCE}` of {points.layer} holds {name_some(others)}, "
            f"which is no class of the map. Use {choices}, or leave it blank.",
            "unknown_class",
            points.layer.path,
        )
    return [known[answer] for answer in points.answers]


def _has_rings(
    points: Points, firsts: list[int], mapped: ChangeMap, counts: Counts, found: list[Finding]
) -> bool:
    """Tells whether the points were drawn within `RINGS` too, or just within each class."""
    strata, pixels = counts.at_places, counts.pixels
    if points.stamps:
        # A map has no rings while its unchanged ground is taken for a class.
        if points.stamps == stamps(points.places, strata, pixels):
            return True
        require_drawn_from(points, mapped, class_of(strata), merged(pixels))
        return False
    near, unmarked = list(RINGS), [UNCHANGED, *RINGS]
    expected = pixels[near].sum() / max(pixels[unmarked].sum(), 1)
    hits, tries = (np.isin(strata[firsts], each).sum() for each in (near, unmarked))
    if scipy.stats.binom.sf(hits - 1, tries, expected) > _CHANCE_OF_CROWDING:
        return False
    cause = f"The points of {points.layer} crowd beside mapped change"
    are_centred = np.allclose(points.places % 1, 0.5, atol=0.01)
    require(are_centred, f"{cause}, which would bias the areas. Draw a sample with --sample.")
    remedy = "If they were picked by hand, draw a sample with --sample."
    found.append(warning("not_random", f"{cause}, as those of cdjax do, and are weighed as such.", remedy))
    return True
