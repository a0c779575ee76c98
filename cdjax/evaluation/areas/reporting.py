"""Does the work of `cdjax area`: it measures a map's areas, or draws a sample that will correct them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cdjax.evaluation.areas import points, sampling
from cdjax.evaluation.areas.counting import Census, Counts, count, count_polygons
from cdjax.evaluation.areas.estimating import Estimate, Sample
from cdjax.evaluation.areas.maps import RINGS, ChangeMap, Legend, PolygonMap, Stated, merged
from cdjax.evaluation.areas.zones import NO_ZONES, Zones, read_zones
from cdjax.imagery import IGNORED, UNCHANGED, kind_of, only_layer
from cdjax.imagery.origins import origin_of
from cdjax.imagery.writers.vectors import require_possible
from cdjax.runtime import Finding, name_some, progress, require, warning

FORMAT_VERSION = 1
_FEWEST_IN_A_ZONE = 30
_NO_PLACES = np.empty((0, 2))
_UNCERTAINTY = ("margin", "low", "high", "standard_error")

Map = ChangeMap | PolygonMap


class Measurement(NamedTuple):
    figures: dict[str, Any]
    """This is the JSON of `cdjax area`."""
    mapped: Map
    zones: Zones
    largest: np.ndarray


def write_sample(mapped: ChangeMap, size: int, out: Path, seed: int, overwrite: bool = False) -> None:
    require(out.suffix.lower() in (".gpkg", ".geojson"), f"End {out} in .gpkg or .geojson, for the points.")
    remedy = "Use a GeoTIFF."
    require(mapped.grid.crs, f"{mapped.path} is not georeferenced, so it has no place for points. {remedy}")
    require_possible(out, mapped.grid)
    counts = count(mapped, NO_ZONES, _NO_PLACES)
    places, strata = sampling.draw(mapped, counts, size, seed, _NO_PLACES)
    points.write_points(out, mapped, places, points.stamps(places, strata, counts.pixels), overwrite)
    progress.say(*mapped.legend.findings)
    wanted = np.minimum(counts.pixels, sampling.FEWEST_OF_A_CLASS)[1 : len(mapped.values)]
    if (np.bincount(strata, minlength=256)[1 : len(mapped.values)] < wanted).any():
        cause = f"{size} points are too few to give each class {sampling.FEWEST_OF_A_CLASS}."
        progress.say(warning("small_sample", cause, f"Ask for {wanted.sum() + 100} or more."))


def extend_sample(mapped: ChangeMap, size: int, file: str, seed: int) -> None:
    """Adds points to a sample, and keeps its answers."""
    earlier = points.read_own(only_layer(file, "--extend"), mapped)
    counts = count(mapped, NO_ZONES, earlier.places)
    points.require_drawn_from(earlier, mapped, counts.at_places, counts.pixels)
    firsts = [rows[0] for rows in earlier.copies()]
    counts = counts._replace(at_places=counts.at_places[firsts])
    places, strata = sampling.draw(mapped, counts, size, seed, earlier.places[firsts])
    points.add_points(earlier.layer, mapped, places, points.stamps(places, strata, counts.pixels))


def measure(
    path: Path,
    zone_file: str | None,
    zone_field: str | None,
    point_file: str | None,
    stated: Stated | None = None,
) -> Measurement:
    is_mask, stated = point_file or kind_of(path) != "polygons", stated or Stated()
    mapped: Any = ChangeMap(path, stated) if is_mask else PolygonMap(path, stated)
    found: list[Finding] = []
    layer = zone_file and only_layer(zone_file, "--zones")
    require(is_mask or not layer or mapped.objects.outlines, f"{path} is empty. Give its mask, for zones.")
    zones = read_zones(layer, zone_field, mapped.grid, path, found) if layer else NO_ZONES
    answered = points.read_points(only_layer(point_file, "--reference"), mapped) if point_file else None
    counts = count(mapped, zones, answered and answered.places) if is_mask else count_polygons(mapped, zones)
    found += mapped.legend.findings
    census = _as_split(mapped, counts, zones) if origin_of(path).settings.get("split") else counts.objects
    regions = [_as_mapped(mapped, counts, census, index) for index in range(1 + len(zones.names))]
    report = {"format_version": FORMAT_VERSION, **regions[0]}
    by_zone = [{"name": name, **region} for name, region in zip(zones.names, regions[1:], strict=True)]
    if answered:
        checked = points.check(answered, mapped, counts, found)
        _correct(report, mapped, checked)
        zone, held = zones.holding(checked.places)
        for index, region in enumerate(by_zone):
            inside = np.isin(np.arange(len(checked.places)), held[zone == index])
            _correct_zone(region, mapped, checked.sample, checked.counts.areas[index + 1], inside)
        if few := [region["name"] for region in by_zone if region["points"] < _FEWEST_IN_A_ZONE]:
            cause = f"Zones with under {_FEWEST_IN_A_ZONE} points keep their mapped area: {name_some(few)}."
            found.append(warning("small_zone", cause, "Their intervals hold, and more points narrow them."))
    report["objects_look_merged"] = census and census.looks_merged()
    if not census:
        cause = f"The objects of {path.name} were split, and cannot be counted without its unedited polygons."
        found.append(warning("no_count", cause, "Measure the --polygons of `cdjax predict`."))
    elif census.looks_merged():
        cause = "Many objects are long or branching, so neighbours may have merged."
        found.append(warning("merged", cause, "Quote their count as one of patches, and not of buildings."))
    progress.say(*found)
    figures = report | ({"zones": by_zone} if by_zone else {}) | {"warnings": list(map(str, found))}
    return Measurement(figures, mapped, zones, counts.objects.largest)


def _as_split(mapped: ChangeMap, counts: Counts, zones: Zones) -> Census | None:
    """Counts the polygons that `predict --split` wrote with a mask, if they still are that mask's."""
    if not ((file := origin_of(mapped.path).files.get("polygons")) and file.exists()):
        return None
    split, census = PolygonMap(file, Stated(), mapped.grid), Census(zones, mapped.legend.changes)
    numbers = np.searchsorted(list(mapped.legend.names), list(split.legend.names))[split.objects.numbers]
    census.add(split.objects._replace(numbers=numbers))
    return census if split.objects.pixels.sum() == merged(counts.pixels)[1:IGNORED].sum() else None


def _entries(region: dict[str, Any], legend: Legend) -> Iterator[tuple[dict[str, Any], list[int]]]:
    """Yields the entry of each class and of all change, with the label's numbers that it stands for."""
    for number, value in enumerate(legend.names):
        yield region["classes"][str(value)], [number]
    if legend.change is not None:
        yield region["changed"], legend.changes


def _as_mapped(mapped: Map, counts: Counts, census: Census | None, index: int) -> dict[str, Any]:
    areas, unit = merged(counts.areas[index]), "m2" if mapped.grid.crs else "px"
    is_mask, with_data = isinstance(mapped, ChangeMap), float(areas[:IGNORED].sum())
    region: dict[str, Any] = {
        f"with_data_{unit}": with_data if is_mask else None,  # Polygons lack the unchanged ground.
        f"no_data_{unit}": float(areas[IGNORED]) if is_mask else None,
        "classes": {str(value): {"name": name} for value, name in sorted(mapped.legend.names.items())},
        "changed": {"name": "all change", f"area_{unit}": None, "share": None, "objects": None},
    }
    for entry, members in _entries(region, mapped.legend):
        area = float(areas[members].sum())
        share = area / with_data if with_data and is_mask else None
        objects = census and int(census.counts[index, members].sum())
        entry |= {f"area_{unit}": area, "share": share, "objects": objects}
    if not is_mask:
        region["classes"]["0"][f"area_{unit}"] = None
    return region


def _correct(report: dict[str, Any], mapped: ChangeMap, checked: points.Checked) -> None:
    def fields(name: str, estimate: Estimate | None) -> dict[str, float | None]:
        parts = {name: "value"} | {f"{name}_{each}": each for each in _UNCERTAINTY}
        return {key: estimate and getattr(estimate, part) for key, part in parts.items()}

    sample = checked.sample
    for entry, members in _entries(report, mapped.legend):
        _put_estimate(entry, sample.area(members), report)
        entry |= fields("users_accuracy", sample.users_accuracy(members))
        entry |= fields("producers_accuracy", sample.producers_accuracy(members))
    report |= fields("overall_accuracy", sample.overall_accuracy()) | {"points": checked.tally}
    if members := mapped.legend.changes:
        report["changed"]["widened_by"] = _stratum_name(sample.widest(members), mapped, sample)
        report["changed"]["points_to_halve"] = sample.points_to_halve(members, checked.counts.pixels)


def _stratum_name(stratum: int, mapped: ChangeMap, sample: Sample) -> str:
    if stratum in RINGS:
        return f"the unchanged ground within {RINGS[stratum]} px of mapped change"
    if stratum == UNCHANGED and any(sample.areas[list(RINGS)]):
        return "the unchanged ground far from mapped change"
    return f"the ground mapped as {mapped.legend.names[mapped.values[stratum]]}"


def _correct_zone(
    region: dict[str, Any], mapped: ChangeMap, sample: Sample, areas: np.ndarray, inside: np.ndarray
) -> None:
    region["points"] = int((inside & (sample.truth >= 0)).sum())
    for entry, members in _entries(region, mapped.legend):
        estimate = sample.area(members, areas, inside)
        if region["points"] < _FEWEST_IN_A_ZONE:  # A single point would sway it.
            area, (_, low, high, error) = entry["area_m2"], estimate
            estimate = Estimate(area, min(low, area), max(high, area), error)
        _put_estimate(entry, estimate, region)


def _put_estimate(entry: dict[str, Any], estimate: Estimate, region: dict[str, Any]) -> None:
    entry |= {"mapped_m2": entry["area_m2"], "area_m2": estimate.value}
    entry |= {f"{each}_m2": getattr(estimate, each) for each in _UNCERTAINTY}
    entry["share"] = estimate.value / region["with_data_m2"] if region["with_data_m2"] else None
