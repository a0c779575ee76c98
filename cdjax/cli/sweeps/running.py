"""Runs an experiment's cells one after the other."""

import dataclasses
import functools
import traceback
from collections.abc import Iterator
from pathlib import Path

import filelock

from cdjax.api import train
from cdjax.cli.sweeps.experiment import Cell, Experiment
from cdjax.cli.sweeps.records import FORMAT_VERSION, PLAN, PLANNED
from cdjax.config.schema import chosen_values, to_settings
from cdjax.data import roots, synthetic
from cdjax.models.weights import pretrained
from cdjax.runtime import hosts, progress
from cdjax.runtime.buckets.bucket import is_remote
from cdjax.runtime.errors import UserError, require
from cdjax.runtime.files import read_json, write_json
from cdjax.training.settings import Settings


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
