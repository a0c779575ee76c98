"""Maps two folders on Dask's workers. The same inputs give the same files, so a finished pair is skipped."""

import contextlib
import functools
import hashlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import shapely

from cdjax.imagery import files_read, only_layer, read_features
from cdjax.inference.detector import Detector
from cdjax.inference.saved import FILES, load_model, model_folder, on_disk
from cdjax.inference.scenes.jobs import Job, require_within_aoi
from cdjax.inference.scenes.scene import open_scene
from cdjax.inference.scenes.sinks import Summary, Targets, total
from cdjax.runtime import Finding, UserError, devices, progress, require, user_path
from cdjax.runtime.buckets.bucket import is_remote
from cdjax.runtime.files import read_json, write_json
from cdjax.version import __version__

FORMAT_VERSION = 1
RECORDS = ".cdjax"
"""This folder within `--out` records what each map was made from."""


class Recipe(NamedTuple):
    """A recipe is what all the jobs of one command share: the models, their files' digest and the options."""

    models: tuple[str, ...]
    digest: str
    options: dict[str, Any]


class Outcome(NamedTuple):
    summary: Summary
    findings: list[Finding]
    was_finished: bool


def map_folders(
    models: Sequence[str],
    before: Path,
    after: Path,
    wanted: Targets,
    options: dict[str, Any],
    workers: Any,
    overwrite: bool = False,
) -> tuple[Summary, dict[str, str]]:
    """Returns the maps' total, and the reason for each pair that failed. Workers must see the same paths."""
    if options.get("aoi"):
        options = options | {"aoi": str(_absolute(options["aoi"]))}
    addresses = tuple(each if is_remote(each) else str(_absolute(each)) for each in models)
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


def _absolute(path: str | Path) -> Path:
    return user_path(path).resolve()


def digest_of(models: Iterable[str]) -> str:
    digest = hashlib.sha256()
    for address in models:
        with on_disk(address) as path:
            for name in FILES:
                digest.update((model_folder(path) / name).read_bytes())
    return digest.hexdigest()


@functools.lru_cache(maxsize=1)
def detector(models: tuple[str, ...], digest: str) -> Detector:
    devices.enable_compile_cache()
    loaded = Detector(tuple(map(load_model, models)))
    require(digest_of(models) == digest, "The model has changed since the command began. Run it again.")
    return loaded


def map_pair(recipe: Recipe, job: Job) -> Outcome:
    record = job.wanted["out"] / RECORDS / f"{hashlib.sha256(ascii(job.name).encode()).hexdigest()[:32]}.json"
    inputs = _stamps(file for date in job[:2] for file in files_read(Path(str(date))))
    aoi = _shapes_digest(recipe.options["aoi"]) if recipe.options.get("aoi") else None
    essence = (__version__, recipe.digest, sorted(recipe.options.items()), job.wanted, inputs, aoi)
    made_from = hashlib.sha256(ascii(essence).encode()).hexdigest()
    with contextlib.suppress(UserError, OSError, KeyError):  # Without a usable record, map it again.
        earlier = read_json(record, FORMAT_VERSION)
        if earlier["made_from"] == made_from and earlier["files"] == _stamps(map(Path, earlier["files"])):
            findings = [Finding(*each) for each in earlier["findings"]]
            return Outcome(Summary(*earlier["summary"]), findings, True)
    writer = detector(*recipe[:2])._writer(**recipe.options)
    scene, targets = writer.open(job)
    summary, findings = writer.write({scene: targets}, job.overwrite), writer.mapper.findings
    files = _stamps(targets.values())
    content = {"made_from": made_from, "files": files, "summary": summary, "findings": findings}
    write_json(record, {"format_version": FORMAT_VERSION, "pair": job.name, **content})
    return Outcome(summary, findings, False)


def _stamps(files: Iterable[Path]) -> dict[str, list[int]]:
    """Returns each file's size, times and inode, which change even if a like file takes its name."""
    found = {str(file): file.stat() for file in files}
    return {name: [its.st_size, its.st_mtime_ns, its.st_ctime_ns, its.st_ino] for name, its in found.items()}


def _shapes_digest(aoi: str) -> str:
    """Digests the shapes themselves, since a layer may span several files, as while a GIS edits it."""
    shapes, _, crs = read_features(only_layer(aoi, "--aoi"))
    return hashlib.sha256(crs.encode() + b"".join(filter(None, shapely.to_wkb(shapes)))).hexdigest()
