"""Reads finished runs, and sorts them by what may be averaged and what may be compared."""

import hashlib
import json
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from etils import epy

from cdjax.cli.sweeps.comparison import Comparison, Row, Section
from cdjax.config.schema import dotted
from cdjax.methods.plugins import saved_network
from cdjax.runtime import UserError, first_line, progress, require
from cdjax.runtime.files import read_json, require_version
from cdjax.training import workdir
from cdjax.training.compiling import pair_operations

FORMAT_VERSION = 1
PLAN = "sweep.json"
PLANNED = "planned.json"
"""This file in a cell's workdir holds the config that the experiment itself gives the cell."""

_SHARE = "data.labeled_fraction"
_IRRELEVANT = {"format_version", *workdir.CANNOT_CHANGE_THE_RESULT}
_NO_PART_OF_A_RECIPE = {"seed", "data.split_seed", _SHARE, *_IRRELEVANT}


class Run(NamedTuple):
    config: dict[str, Any]
    """Its keys are dotted."""
    results: dict[str, Any]
    held_out: str
    """This is a digest of the names of its val and test pairs."""
    row: str = ""
    """This names its row of the table."""
    overridden: frozenset[str] = frozenset()
    """The run departs from its experiment in these keys."""

    @property
    def recipe(self) -> dict[str, Any]:
        """Returns what runs must share to be averaged."""
        keys = {key: value for key, value in self.config.items() if key not in _NO_PART_OF_A_RECIPE}
        return keys | {"train.precision": self.results.get("precision", "float32")}

    @property
    def protocol(self) -> str:
        """Returns what runs must share to stand in one table."""
        pairs, planned = self.results["pairs"], self.results.get("plan") or {}
        # Seeds draw other labels, and so may plan other tiles.
        tiles = "a planned size" if "eval.tile_size" in planned else f"{self.results['tiles']['size']} px"
        if (scales := self.results["tiles"].get("scales", [1])) != [1]:
            tiles += f", at scales {' and '.join(f'{each:g}' for each in scales)}"
        tiles += ", with flips" if self.results["tiles"].get("flips") else ""
        is_fixed = self.results["threshold_chosen_by"] == "config"
        threshold = f"{self.results['threshold']:g}" if is_fixed else "chosen on val"
        return (
            f"{pairs['val']} val and {pairs['test']} test pairs{self.held_out}; tiles of {tiles}; "
            f"step of the {self.results['step_chosen_by']}; threshold {threshold}"
        )


def read_comparison(path: Path, metrics: list[str]) -> Comparison:
    """Reads a sweep, any folder of runs, or a file with a run's `config` and `results` on each line."""
    if (path / PLAN).is_file():
        plan = read_json(path / PLAN, FORMAT_VERSION)
        return _with_operations(Comparison(plan["title"], metrics or plan["metrics"], _of_sweep(path, plan)))
    runs = _read_lines(path) if path.is_file() else _read_folders(sorted(path.rglob("results.json")))
    require(runs, f"{path} holds no finished run. Name a sweep's workdir, or a folder of workdirs.")
    return _with_operations(Comparison(path.resolve().stem, metrics or ["iou"], _of_any_runs(runs)))


def _with_operations(comparison: Comparison) -> Comparison:
    """Counts each run's `gflop` from its network, if the table shows them."""
    rows = (row for section in comparison.sections for row in section.rows if "gflop" in comparison.metrics)
    for results in (each for row in rows for seeds in row.results.values() for each in seeds):
        network = saved_network({"name": results["network"], "options": results["network_options"]}, "A run")
        results["gflop"] = pair_operations(network) / 1e9
    return comparison


def _read_folders(finished: list[Path]) -> list[Run]:
    runs = []
    for folder in (workdir.Workdir(path.parent) for path in finished):
        try:
            config, results, splits = map(folder.read, ("config.json", "results.json", "splits.json"))
        except UserError as error:
            progress.say(f"Left out: {error}")
            continue
        if not results["test"]:
            progress.say(f"Left out: {folder} has no test split.")
            continue
        names = json.dumps([sorted(splits["val"]), sorted(splits["test"])]).encode()
        runs.append(Run(dotted(config), results, f" (split {hashlib.sha256(names).hexdigest()[:6]})"))
    return runs


def _read_lines(path: Path) -> list[Run]:
    try:
        text = path.read_text(encoding="utf-8-sig")
        lines = [json.loads(line) for line in text.splitlines() if line.strip()]
        for line in lines:
            require_version(path, line["results"]["format_version"], workdir.FORMAT_VERSION)
        return [Run(dotted(line["config"]), line["results"], "") for line in lines if line["results"]["test"]]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise UserError(f"{path} is no list of runs ({first_line(error)}). Name a folder of runs.") from None


def _of_sweep(folder: Path, plan: dict[str, Any]) -> list[Section]:
    sections = []
    for data in plan["data"]:
        runs = [
            _with_overrides(run._replace(row=cell["row"]), folder / cell["folder"])
            for cell in plan["cells"]
            if cell["data"] == data
            for run in _read_folders(list((folder / cell["folder"]).glob("results.json")))
        ]
        for protocol, alike in epy.groupby(runs, key=lambda run: run.protocol).items() or [("", [])]:
            rows = []
            for name, row in plan["rows"].items():
                own = [run for run in alike if run.row == name]
                if not own and any(run.row == name for run in runs):
                    continue  # It is not missing, but in the table of another protocol.
                facts = row["published"].get(data, {}), row["source"] or plan["source"], row["quoted"]
                shares = [row["share"]] if row["share"] else plan["shares"]
                rows += [
                    Row(f"{name}{suffix}", _by_share(same), shares, len(plan["seeds"]), *facts)
                    for suffix, same in _by_recipe(own).items() or [("", [])]
                ]
            sections.append(Section(data, protocol, rows))
    return sections


def _with_overrides(run: Run, folder: Path) -> Run:
    if not (folder / PLANNED).is_file():
        progress.say(f"{folder} may have had overrides. Run its `cdjax sweep` again to have them named.")
        return run
    planned = dotted(read_json(folder / PLANNED, FORMAT_VERSION))
    keys = (planned.keys() & run.config.keys()) - _IRRELEVANT
    return run._replace(overridden=frozenset(key for key in keys if planned[key] != run.config[key]))


def _of_any_runs(runs: list[Run]) -> list[Section]:
    """Names each row by its method, and also by its network if that varies among the runs."""
    form = "{network}, {method}" if len({run.results["network"] for run in runs}) > 1 else "{method}"
    sections = []
    for root, on_root in epy.groupby(runs, key=lambda run: run.config["data.root"]).items():
        for protocol, alike in epy.groupby(on_root, key=lambda run: run.protocol).items():
            by_name = epy.groupby(alike, key=lambda run: form.format_map(run.results))
            rows = [
                Row(f"{name}{suffix}", _by_share(same), sorted(_by_share(same)))
                for name in sorted(by_name)
                for suffix, same in _by_recipe(by_name[name]).items()
            ]
            sections.append(Section(PurePath(root).name, protocol, rows))
    return sections


def _by_recipe(runs: list[Run]) -> dict[str, list[Run]]:
    """Groups runs by a suffix for their row's name, which lists overridden keys and those that differ.

    A key that a run lacks was added in a later release, and does not set it apart.
    """
    keys = {key for run in runs for key in run.recipe}
    differing = {key for key in keys if len({repr(run.recipe[key]) for run in runs if key in run.recipe}) > 1}

    def suffix(run: Run) -> str:
        values = run.config | run.recipe
        return "".join(f", {key}={values.get(key)}" for key in sorted(differing | run.overridden))

    return epy.groupby(runs, key=suffix)


def _by_share(runs: list[Run]) -> dict[float, list[dict[str, Any]]]:
    """Groups results by the share of labels. A seed counts once, however many copies of its run exist."""
    distinct = {(run.config[_SHARE], run.config["seed"]): run for run in runs}
    return epy.groupby(distinct.values(), key=lambda run: run.config[_SHARE], value=lambda run: run.results)
