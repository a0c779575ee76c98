"""Reads an experiment's TOML file, and runs its cells in turn. A cell is one run of its table."""

import dataclasses
import functools
import itertools
import re
import tomllib
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock
from ml_collections import ConfigDict

from cdjax.api import load_config, train
from cdjax.cli.sweeps.records import FORMAT_VERSION, PLAN, PLANNED
from cdjax.config.loading import shipped
from cdjax.config.schema import chosen_values, dotted, to_settings
from cdjax.data import roots, synthetic
from cdjax.models.weights import pretrained
from cdjax.runtime import UserError, first_line, hosts, progress, require, unknown
from cdjax.runtime.buckets.bucket import is_remote
from cdjax.runtime.files import read_json, write_json
from cdjax.training.settings import Settings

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
    require(
        cells and len({cell.folder.lower() for cell in cells}) == len(cells),
        f"{path} has no run, or two that would share a folder. Give rows, shares and seeds that differ.",
    )
    return experiment


def _filled(kind: type, content: dict[str, Any]) -> Any:
    fields = [field.name for field in dataclasses.fields(kind)]
    for name in content.keys() - set(fields):
        raise unknown("key of an experiment", name, fields)
    return kind(**content | {"keys": dotted(content.get("keys", {}))})


@dataclasses.dataclass(frozen=True)
class Sweep:
    experiment: Experiment
    folder: Path
    overrides: dict[str, str]

    def settings(self, cell: Cell) -> Settings:
        try:
            return to_settings(self.experiment.config_of(cell, self.overrides))
        except UserError as error:
            raise UserError(f"In the cell {cell.folder}: {error}") from None

    def status(self, cell: Cell) -> str:
        if (self.folder / cell.folder / "results.json").exists():
            return "finished"
        return "begun" if (self.folder / cell.folder / "config.json").exists() else "to do"

    def missing(self, cells: list[Cell]) -> list[str]:
        """Returns a line for each folder or file that the unfinished cells lack."""
        wanted = (self.settings(cell) for cell in cells if self.status(cell) != "finished")
        return list(dict.fromkeys(line for settings in wanted for line in _missing(settings)))

    def run(self, cells: list[Cell]) -> dict[Cell, str]:
        """Trains the cells, and returns those that failed, each with its reason."""
        for cell in cells:  # A mistake in the last cell is found before the first one trains.
            self.settings(cell)
        hosts.join()
        hosts.by_lead(self._record)
        failures = {}
        for number, cell in enumerate(cells, 1):
            progress.say(f"Cell {number} of {len(cells)}: {cell.folder}")
            try:
                hosts.by_lead(functools.partial(self._record_cell, cell))
                train(self.experiment.config_of(cell, self.overrides), self.folder / cell.folder)
            except Exception as error:
                failures[cell] = str(error) if isinstance(error, UserError) else repr(error)
                progress.say(f"Failed: {error if isinstance(error, UserError) else traceback.format_exc()}")
        return failures

    def _record_cell(self, cell: Cell) -> None:
        """Saves the cell's config without overrides, so that the table can name those."""
        config = self.experiment.config_of(cell, {})
        try:
            values = to_settings(config).record
        except UserError:  # The experiment leaves a key to the overrides.
            values = chosen_values(config)
        write_json(self.folder / cell.folder / PLANNED, {"format_version": FORMAT_VERSION, **values})

    def _record(self) -> None:
        """Saves sweep.json. It lists the cells of all shards, so that the table can show the missing ones."""
        plan = dataclasses.asdict(self.experiment)
        plan["cells"] = [{**cell._asdict(), "folder": cell.folder} for cell in self.experiment.cells()]
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            cause = error.strerror
            raise UserError(f"Cannot use {self.folder}: {cause}. Choose another --workdir.") from None
        with filelock.FileLock(self.folder / ".lock"):  # Shards start at the same moment.
            if (self.folder / PLAN).exists():
                title = read_json(self.folder / PLAN, FORMAT_VERSION)["title"]
                require(
                    title == self.experiment.title,
                    f"{self.folder} holds the experiment '{title}'. Choose another --workdir.",
                )
            write_json(self.folder / PLAN, {"format_version": FORMAT_VERSION, **plan})


def _missing(settings: Settings) -> Iterator[str]:
    root = settings.data.root
    if root != synthetic.ROOT and not is_remote(root) and not Path(root).exists():
        yield str(roots.absent(root))
    wanted = settings.network, settings.pretrained
    if pretrained.is_backbone(*wanted) and not pretrained.comes_on_first_use(*wanted):
        try:
            pretrained.locate(*wanted)
        except UserError as error:
            yield str(error)
    for command, folder in {"priors": settings.data.priors, "style": settings.generators}.items():
        if folder and not Path(folder).is_dir():
            yield f"There is no folder {folder}. Make it with `cdjax {command} {root} --out={folder}`."
