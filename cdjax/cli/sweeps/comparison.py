"""Holds the figures of a table of runs, before they are formatted."""

import statistics
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from cdjax.runtime import unknown

SCORES = {name.lower(): name for name in ("IoU", "F1", "F2", "Precision", "Recall", "OA", "Kappa")}
METRICS = {
    **SCORES,
    **{f"val.{key}": f"Val {name}" for key, name in SCORES.items()},
    "mean_class_iou": "Mean class IoU",
    "xview2": "xView2",
    "parameters": "Parameters (M)",
    "gflop": "GFLOP a pair",
    "pairs_per_second": "Pairs a second",
}


class Figure(NamedTuple):
    """A figure is one metric of one row at one share of labels. Scores are in percent."""

    values: list[float]
    published: float | None

    @property
    def mean(self) -> float | None:
        return statistics.mean(self.values) if self.values else None

    @property
    def spread(self) -> float | None:
        return statistics.stdev(self.values) if len(self.values) > 1 else None

    @property
    def difference(self) -> float | None:
        return None if self.mean is None or self.published is None else self.mean - self.published


class Row(NamedTuple):
    name: str
    results: dict[float, list[dict[str, Any]]]
    """This holds each seed's results.json, by the share of labels."""
    shares: list[float]
    """These are the shares of labels that were planned. Empty means the config's own."""
    seeds: int = 0
    """This many seeds were planned. It is 0 if that is unknown."""
    published: Mapping[str, Any] = MappingProxyType({})
    source: str = ""
    quoted: bool = False

    def figure(self, share: float, metric: str) -> Figure:
        published = self.published.get(metric)
        if isinstance(published, list):
            published = dict(zip(self.shares, published, strict=False)).get(share)
        values = (_value(results, metric) for results in self.results.get(share, []))
        return Figure([value for value in values if value is not None], published)


class Section(NamedTuple):
    """A section holds the runs on one data set that were scored alike."""

    data: str
    protocol: str
    rows: list[Row]

    def by_share(self) -> Iterator[tuple[float, list[Row]]]:
        """Yields each share of labels, with the rows that belong to it."""
        found = sorted({share for row in self.rows for share in row.results}) or [1.0]

        def shares(row: Row) -> set[float]:
            return {*(row.shares or found), *row.results}

        for share in sorted(set().union(*map(shares, self.rows))):
            yield share, [row for row in self.rows if share in shares(row)]


class Comparison(NamedTuple):
    title: str
    metrics: list[str]
    sections: list[Section]


def require_metrics(metrics: list[str]) -> None:
    for metric in set(metrics) - METRICS.keys():
        raise unknown("metric", metric, METRICS)


def _value(results: dict[str, Any], metric: str) -> float | None:
    split, _, score = metric.rpartition(".")
    if score in (scores := results[split or "test"] or {}):
        return 100 * scores[score]
    return results[metric] / (1e6 if metric == "parameters" else 1) if metric in results else None
