"""Deals the pairs of two folders out to Dask's workers, and goes on past those that fail."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cdjax.inference.cluster.worker import Recipe, detector, digest_of, map_pair
from cdjax.inference.scenes.jobs import require_within_aoi
from cdjax.inference.scenes.scene import open_scene
from cdjax.inference.scenes.sinks import Summary, Targets, total
from cdjax.runtime import Finding, UserError, progress, require
from cdjax.runtime.buckets.bucket import is_remote
from cdjax.runtime.workers import Workers


def map_folders(
    models: Sequence[str],
    before: Path,
    after: Path,
    wanted: Targets,
    options: dict[str, Any],
    workers: Workers,
    overwrite: bool = False,
) -> tuple[Summary, dict[str, str]]:
    """Returns the maps' total, and the reason for each pair that failed. Workers must see the same paths."""
    if options.get("aoi"):
        options = options | {"aoi": str(_absolute(Path(options["aoi"])))}
    addresses = tuple(each if is_remote(each) else str(_absolute(Path(each))) for each in models)
    recipe = Recipe(addresses, digest_of(addresses), options)
    writer = detector(*recipe[:2])._writer(**options)  # Refuses bad options once, not for each pair.
    wanted = {option: _absolute(path) for option, path in wanted.items()}
    jobs = writer.plan(_absolute(before), _absolute(after), wanted, overwrite)
    require(jobs[0].name, "--workers and --scheduler share out two folders of images. Leave them out here.")
    if writer.read_options.aoi:
        try:
            require_within_aoi(open_scene(*job[:2], writer.bbox, writer.read_options) for job in jobs)
        except UserError as error:
            if error.finding.code == "outside":  # Any other fault is one pair's, and its worker reports it.
                raise

    summary, failures, said, finished = Summary(0, 0, 0, 0.0), {}, set[Finding](), 0
    with workers.running(functools.partial(map_pair, recipe), jobs) as outcomes:
        for job, outcome in progress.track(outcomes, "Mapping pairs", len(jobs)):
            if isinstance(outcome, str):
                failures[job.name] = outcome
                continue
            progress.say(*(each for each in outcome.findings if each not in said))
            said.update(outcome.findings)
            summary, finished = total([summary, outcome.summary]), finished + outcome.was_finished
    if finished:
        progress.say(f"{finished:,} of the {len(jobs):,} maps were finished already.")
    return summary, dict(sorted(failures.items()))


def _absolute(path: Path) -> Path:
    return path.expanduser().resolve()
