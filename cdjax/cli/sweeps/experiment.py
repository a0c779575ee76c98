"""Reads an experiment's TOML file. A cell is one run of its table."""

import dataclasses
import itertools
import re
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from cdjax.api import load_config
from cdjax.config.loading import shipped
from cdjax.config.schema import dotted
from cdjax.runtime import UserError, first_line, require, unknown

Keys = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Part:
    """A part is a data set or a row of the table, with its config keys and its published figures."""

    config: str = ""
    keys: Keys = dataclasses.field(default_factory=dict)
    share: float | None = None
    """A row with a share of its own is run once for all columns."""
    quoted: bool = False
    """A quoted row is copied from the source, and not run."""
    published: dict[str, Any] = dataclasses.field(default_factory=dict)
    """This holds percentages by data set and metric: one figure, or one for each share."""
    source: str = ""


class Cell(NamedTuple):
    data: str
    row: str
    share: float | None
    seed: int

    @property
    def folder(self) -> str:
        names = [re.sub(r"[^\w.+-]+", "_", name).strip("_.") for name in (self.data, self.row)]
        share = [f"{100 * self.share:g}"] if self.share else []
        return "/".join([*names, *share, f"seed{self.seed}"])


@dataclasses.dataclass(frozen=True)
class Experiment:
    title: str
    data: dict[str, Part]
    rows: dict[str, Part]
    config: str = ""
    keys: Keys = dataclasses.field(default_factory=dict)
    shares: list[float] = dataclasses.field(default_factory=list)
    seeds: list[int] = dataclasses.field(default_factory=lambda: [0, 1, 2])
    metrics: list[str] = dataclasses.field(default_factory=lambda: ["iou"])
    source: str = ""

    def cells(self) -> list[Cell]:
        """Lists the cells seed by seed, so that a sweep that is cut short still fills the table."""
        return [
            Cell(data, name, share, seed)
            for seed, data, (name, row) in itertools.product(self.seeds, self.data, self.rows.items())
            for share in ([row.share] if row.share or not self.shares else self.shares)
            if not row.quoted
        ]

    def config_of(self, cell: Cell, overrides: Keys) -> ConfigDict:
        data, row = self.data[cell.data], self.rows[cell.row]
        # All seeds share their val and test pairs, or their scores could not be averaged.
        keys = {"seed": cell.seed, "data.split_seed": 0} | self.keys | data.keys | row.keys
        keys |= {"data.labeled_fraction": cell.share} if cell.share else {}
        named = {
            key: value.replace("{data}", cell.data) for key, value in keys.items() if isinstance(value, str)
        }
        return load_config(row.config or data.config or self.config, keys | named | overrides)


def read_experiment(name_or_path: str) -> Experiment:
    """Reads an experiment's file. A bare name means one of the shipped files."""
    path, known = Path(name_or_path), shipped("experiments/tables", "*.toml")
    if path.suffix != ".toml":
        if name_or_path not in known:
            raise unknown("experiment", name_or_path, known)
        path = known[name_or_path]
    try:
        content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        for axis in ("data", "rows"):
            content[axis] = {name: _filled(Part, each) for name, each in content[axis].items()}
        experiment = _filled(Experiment, content)
        cells = experiment.cells()
    except (OSError, ValueError, TypeError, KeyError, AttributeError) as error:
        cause = first_line(error)
        raise UserError(f"Cannot read {path} ({cause}). It needs a title, [data] and [rows].") from None
    cause = f"{path} has no run, or two that would share a folder."
    remedy = "Give rows, shares and seeds that differ."
    require(cells and len({cell.folder.lower() for cell in cells}) == len(cells), f"{cause} {remedy}")
    return experiment


def _filled(kind: type, content: dict[str, Any]) -> Any:
    fields = [field.name for field in dataclasses.fields(kind)]
    for name in content.keys() - set(fields):
        raise unknown("key of an experiment", name, fields)
    return kind(**content | {"keys": dotted(content.get("keys", {}))})
