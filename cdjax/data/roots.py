"""Opens `data.root`, whether it is a folder, a manifest, prepared data or a public data set's name."""

import dataclasses
from pathlib import Path

from cdjax.data import arrays
from cdjax.data.discovery import catalogue
from cdjax.data.discovery.folder import discover
from cdjax.data.discovery.layout import Layout
from cdjax.data.prepared import records
from cdjax.data.settings import SourceSettings
from cdjax.imagery import FilePair
from cdjax.runtime import UserError, require, user_path
from cdjax.runtime.buckets.bucket import is_remote


def resolve(root: str) -> str:
    """Returns an absolute path or a URL. A public data set's bare name means its folder under `data`."""
    if is_remote(root) or root == arrays.ROOT:
        return root.rstrip("/")
    path, entry = user_path(root), catalogue.find(root)
    if entry and root == path.name and not path.exists():
        path = Path("data", root if Path("data", root).exists() else entry.folder)
    return str(path.resolve())


def open_layout(settings: SourceSettings, data: arrays.Arrays | None = None) -> Layout:
    """Returns the layout of `data.root`, or of `data` if given, with the pairs of `data.unlabeled_root`."""
    layout = _open(resolve(settings.root), settings) if data is None else arrays.array_layout(data, settings)
    if not settings.unlabeled_root:
        return layout
    of_other = SourceSettings(settings.unlabeled_root, align=settings.align, accept=settings.accept)
    other = _open(resolve(of_other.root), of_other)
    first = next(pair for pairs in layout.splits.values() for pair in pairs)
    alike = {"options": first.options} if isinstance(first, FilePair) and not other.is_prepared else {}
    # Its own val and test stay out, since they may be this run's too.
    extra = [
        dataclasses.replace(pair, scene=f"unlabeled_root/{pair.scene}", labeled=False, **alike)  # type: ignore[arg-type]
        for split, pairs in other.splits.items()
        if split not in ("val", "test")
        for pair in pairs
    ]
    remedy = "Name one of those folders as data.unlabeled_root."
    require(extra, f"{other.root} has only val and test pairs. {remedy}")
    splits = {**layout.splits, "unlabeled": [*layout.splits.get("unlabeled", []), *extra]}
    return dataclasses.replace(layout, splits=splits, warnings=[*layout.warnings, *other.warnings])


def _open(root: str, settings: SourceSettings) -> Layout:
    if is_remote(root):
        return records.open_remote(root, corrected=settings.align is not False)
    if Path(root, records.INDEX).exists():
        return records.open_records(root, corrected=settings.align is not False)
    if Path(root).exists():
        return discover(Path(root), settings)
    raise absent(root)


def absent(root: str) -> UserError:
    entry = catalogue.find(root)
    remedy = entry.how_to_get(Path(root)) if entry else "Check the path."
    return UserError(f"There is no data folder {root}. {remedy}")
