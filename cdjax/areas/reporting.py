"""What `cdjax area` does: a table of areas, or a sample that will correct them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.stats

from cdjax import progress
from cdjax.areas import sampling
from cdjax.areas.counting import Counts, count
from cdjax.areas.estimating import Estimate, Sample
from cdjax.areas.maps import RINGS, ChangeMap, class_of
from cdjax.areas.points import REFERENCE, Points, read_points, stamps, true_classes, write_points
from cdjax.areas.zones import NO_ZONES, read_zones
from cdjax.errors import name_some, require
from cdjax.findings import Finding, warning
from cdjax.imagery.aoi import misses
from cdjax.imagery.pairs import IGNORED, UNCHANGED
from cdjax.imagery.readers.polygons import only_layer
from cdjax.outputs.replaceable import require_output
from cdjax.outputs.vectors import require_possible

FORMAT_VERSION = 1
_FEWEST_IN_A_STRATUM, _FEWEST_IN_A_ZONE = 20, 30


def write_sample(path: Path, size: int, out: Path, seed: int) -> None:
    mapped = ChangeMap(path)
    require(out.suffix.lower() in (".gpkg", ".geojson"), f"End {out} in .gpkg or .geojson, for the points.")
    require(mapped.grid.crs, f"{path} is not georeferenced, so points cannot be placed on it. Use a GeoTIFF.")
    require(0 < size <= 100_000, f"--sample is {size}. Give up to 100,000 points, such as 300.")
    require(seed >= 0, f"--seed is {seed}. Give 0 or more.")
    require_possible(out, mapped.grid)
    require_output(out, [path])
    pixels = count(mapped, NO_ZONES, np.empty((0, 2))).pixels
    places, strata = sampling.draw(mapped, pixels, size, np.random.default_rng(seed))
    write_points(out, mapped, places, stamps(places, strata, pixels))
    wanted = np.minimum(pixels, sampling.FEWEST_OF_A_CLASS)[1 : len(mapped.values)]
    if (np.bincount(strata, minlength=256)[1 : len(mapped.values)] < wanted).any():
        cause = f"{size} points are too few to give each class {sampling.FEWEST_OF_A_CLASS}."
        progress.say(warning("small_sample", cause, f"Ask for {wanted.sum() + 100} or more."))


def measure(
    path: Path, zone_file: str | None, zone_field: str | None, reference: str | None
) -> dict[str, Any]:
    """The JSON of `cdjax area`."""
    mapped = ChangeMap(path)
    zones = read_zones(only_layer(zone_file, "--zones"), zone_field, mapped) if zone_file else NO_ZONES
    points = read_points(only_layer(reference, "--reference"), mapped) if reference else None
    counts = count(mapped, zones, points and points.places)
    found: list[Finding] = []
    report = {"format_version": FORMAT_VERSION, **_as_mapped(mapped, counts, 0)}
    by_zone = [
        {"name": name, **_as_mapped(mapped, counts, index)} for index, name in enumerate(zones.names, 1)
    ]
    if points:
        sample, is_used = _sample_of(points, mapped, counts, found)
        _correct(report, mapped, sample)
        blank = points.answers.count("")
        report["points"] = {
            "used": len(sample.truth),
            "blank": blank,
            "outside": int((~is_used).sum()) - blank,
        }
        zone, held = zones.holding(points.places[is_used])
        for index, region in enumerate(by_zone):
            inside = np.isin(np.arange(len(sample.truth)), held[zone == index])
            _correct_zone(
                region,
                mapped,
                sample,
                counts.areas[index + 1] if points.stamps else _merged(counts.areas[index + 1]),
                inside,
            )
        if few := [region["name"] for region in by_zone if region["points"] < _FEWEST_IN_A_ZONE]:
            cause = f"Zones with under {_FEWEST_IN_A_ZONE} points are left as mapped: {name_some(few)}."
            found.append(warning("small_zone", cause, "Draw a larger sample, or join zones."))
    progress.say(*found)
    return report | ({"zones": by_zone} if by_zone else {}) | {"warnings": list(map(str, found))}


def _entries(region: dict[str, Any], mapped: ChangeMap) -> Iterator[tuple[dict[str, Any], list[int]]]:
    """Those of each class and of all change, with the numbers that they stand for."""
    for value, entry in region["classes"].items():
        yield entry, [mapped.values.index(int(value))]
    yield region["changed"], [number for number, value in enumerate(mapped.values) if mapped.is_change(value)]


def _merged(areas: np.ndarray) -> np.ndarray:
    """By class, of those by stratum."""
    return np.bincount(class_of(np.arange(256)), areas, 256)


def _as_mapped(mapped: ChangeMap, counts: Counts, index: int) -> dict[str, Any]:
    areas, unit = _merged(counts.areas[index]), "m2" if mapped.grid.crs else "px"
    with_data = float(areas[:IGNORED].sum())
    region: dict[str, Any] = {
        f"with_data_{unit}": with_data,
        f"no_data_{unit}": float(areas[IGNORED]),
        "classes": {str(value): {"name": mapped.name(value)} for value in sorted(mapped.values)},
        "changed": {"name": "all change"},
    }
    for entry, members in _entries(region, mapped):
        area = float(areas[members].sum())
        entry |= {
            f"area_{unit}": area,
            "share": area / with_data if with_data else None,
            "objects": int(counts.objects[index, members].sum()),
        }
    return region


def _sample_of(
    points: Points, mapped: ChangeMap, counts: Counts, found: list[Finding]
) -> tuple[Sample, np.ndarray]:
    """Of the points that are answered and lie on the map's data, and which those are."""
    layer, strata, truth = points.layer, counts.at_places, true_classes(points, mapped)
    if (strata == IGNORED).all():
        raise misses(layer, mapped.path)
    areas, pixels = counts.areas[0], counts.pixels
    if points.stamps:
        strays = np.not_equal(points.stamps, stamps(points.places, strata, pixels)).sum()
        require(
            not strays,
            f"{strays} points of {layer} were moved or added, or are of another map than {mapped.path}. "
            "Give their own map, or draw a new sample.",
        )
    else:
        found += _of_crowding(points, strata, pixels)
        strata, areas, pixels = class_of(strata), _merged(areas), _merged(pixels)
    is_used = (truth >= 0) & (strata != IGNORED)
    blank, outside = (truth < 0).sum(), ((truth >= 0) & ~is_used).sum()
    require(blank < len(truth), f"No point of {layer} is answered. Fill in its column `{REFERENCE}`.")

    def names(where: np.ndarray) -> str:
        numbers = np.flatnonzero(where[:IGNORED])
        return name_some(list(dict.fromkeys(mapped.name(mapped.values[each]) for each in class_of(numbers))))

    used = np.bincount(strata[is_used], minlength=256)
    require(
        not (lacking := names(used < np.minimum(pixels, 2))),
        f"{layer} has too few answered points where the map says {lacking} ({blank} are blank). Answer more.",
    )
    if blank:
        cause = f"{blank} of {len(truth)} points are blank or unsure, and are left out."
        found.append(
            warning("blank_points", cause, "If they are the hard ones, that biases the areas.", layer.path)
        )
    if outside:
        found.append(warning("outside", f"{outside} points lie where the map has no data, and are left out."))
    if few := names(used < np.minimum(pixels, _FEWEST_IN_A_STRATUM)):
        cause = f"The sample is too small for a true 95% interval where the map says {few}."
        found.append(warning("small_sample", cause, "Answer more points."))
    return Sample(np.append(areas[:IGNORED], 0), strata[is_used], truth[is_used]), is_used


def _of_crowding(points: Points, strata: np.ndarray, pixels: np.ndarray) -> Iterator[Finding]:
    """Points of cdjax's that have lost their `stratum` are no even sample of the unmarked ground."""
    near, unmarked = list(RINGS), [UNCHANGED, *RINGS]
    expected = pixels[near].sum() / max(pixels[unmarked].sum(), 1)
    if (
        scipy.stats.binom.sf(np.isin(strata, near).sum() - 1, np.isin(strata, unmarked).sum(), expected)
        < 1e-6
    ):
        cause = f"The points of {points.layer} crowd beside mapped change, which biases the areas."
        yield warning("not_random", cause, "Draw them at random within each class, or restore `stratum`.")


def _correct(report: dict[str, Any], mapped: ChangeMap, sample: Sample) -> None:
    def with_margin(name: str, estimate: Estimate | None) -> dict[str, float | None]:
        return dict(zip((name, f"{name}_margin"), estimate or (None, None), strict=True))

    said = class_of(sample.strata)
    for entry, members in _entries(report, mapped):
        _put(entry, sample.area(members), report)
        is_said, is_true = np.isin(said, members), np.isin(sample.truth, members)
        entry |= with_margin("users_accuracy", sample.ratio(is_said & is_true, is_said))
        entry |= with_margin("producers_accuracy", sample.ratio(is_said & is_true, is_true))
    report |= with_margin("overall_accuracy", sample.total(said == sample.truth))
    for key in ("overall_accuracy", "overall_accuracy_margin"):
        report[key] /= report["with_data_m2"]


def _correct_zone(
    region: dict[str, Any], mapped: ChangeMap, sample: Sample, areas: np.ndarray, inside: np.ndarray
) -> None:
    region["points"] = int(inside.sum())
    for entry, members in _entries(region, mapped):
        is_enough = region["points"] >= _FEWEST_IN_A_ZONE
        _put(entry, sample.area_within(members, areas, inside) if is_enough else None, region)


def _put(entry: dict[str, Any], estimate: Estimate | None, region: dict[str, Any]) -> None:
    entry |= {"mapped_m2": entry["area_m2"], "margin_m2": None}
    if estimate:
        entry |= {
            "area_m2": estimate.value,
            "margin_m2": estimate.margin,
            "share": estimate.value / region["with_data_m2"],
        }
