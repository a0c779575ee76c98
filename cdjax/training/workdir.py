"""A workdir is a run's folder, which only one process with one config may use."""

import contextlib
import dataclasses
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock
from flax import traverse_util

from cdjax.data import Dataset
from cdjax.runtime import UserError, hosts, require, user_path
from cdjax.runtime.buckets.bucket import is_remote
from cdjax.runtime.buckets.mirror import Mirror
from cdjax.runtime.files import read_json, write_json

FORMAT_VERSION = 2
"""This is the newest version of the workdir's JSON files. Only results without val or test need 2."""

CANNOT_CHANGE_THE_RESULT = {
    "data.workers",
    *(f"train.{key}" for key in ("checkpoint_every", "log_every", "profile", "remat")),
}
_RECORDS = ("command.json", "plan.json", "splits.json", "results.json")
_OUTPUTS = ("checkpoints", "model", "metrics.jsonl", "report.html", *_RECORDS)


class StoredRun(NamedTuple):
    workdir: str
    config: dict[str, Any]
    command: dict[str, Any] | None
    """This is None for a run from before command.json existed."""
    plan: dict[str, Any] | None = None


@dataclasses.dataclass(frozen=True)
class Workdir:
    path: Path
    address: str = ""
    """This is the user's name for the workdir, where `path` is only a local copy."""
    mirror: Mirror | None = None

    def __str__(self) -> str:
        return self.address or str(self.path)

    def __truediv__(self, name: str) -> Path:
        return self.path / name

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Holds the folder against other processes. The system drops the lock however this one ends."""
        lock = filelock.FileLock(self / ".lock", blocking=False)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except filelock.Timeout:
            remedy = "Wait for it, or choose another --workdir."
            raise UserError(f"Another process is training in {self.path}. {remedy}") from None
        except OSError as error:
            raise UserError(f"Cannot use {self.path}: {error.strerror}. Choose another --workdir.") from None
        try:
            yield
        finally:
            lock.release()

    def stored_config(self) -> dict[str, Any] | None:
        """Returns config.json, or None if no run has begun. Refuses a folder with files in the way."""
        if (self / "config.json").exists():
            return self.read("config.json")
        foreign = [name for name in _OUTPUTS if (self / name).exists()]
        require(not foreign, f"{self} holds {', '.join(foreign)} but no cdjax run. Choose another --workdir.")
        return None

    def stored_run(self) -> StoredRun | None:
        config = self.stored_config()
        others = (
            self.read(name) if (self / name).exists() else None for name in ("command.json", "plan.json")
        )
        return StoredRun(str(self), config, *others) if config else None

    def record_data(self, dataset: Dataset) -> None:
        """Saves the pairs' names and their labels' counts or, on resuming, checks that they are the same."""
        names = {split: [pair.name for pair in pairs] for split, pairs in dataset.splits._asdict().items()}
        if not (self / "splits.json").exists():
            self.write("splits.json", names | {"label_values": dataset.label_values})
        was = self.read("splits.json")
        changed = [f"{split} pairs" for split in names if was[split] != names[split]]
        if not changed and was.get("label_values", dataset.label_values) != dataset.label_values:
            changed = ["labels or answers" if "answers" in dataset.label_values else "labels"]
        require(
            not changed,
            f"The data folder has changed since the run in {self} began: its {', '.join(changed)} "
            "differ from splits.json. Restore them, or choose another --workdir.",
        )

    def read(self, name: str) -> dict[str, Any]:
        return read_json(self / name, FORMAT_VERSION)

    def write(self, name: str, content: dict[str, Any], version: int = 1) -> None:
        write_json(self / name, {"format_version": version, **content})

    def sync(self) -> None:
        """Brings the bucket up to date, if the workdir is in one."""
        if self.mirror:
            self.mirror.push()


@contextlib.contextmanager
def opened(address: str) -> Iterator[Workdir]:
    """Opens and locks the workdir. Hosts but the lead get a temporary one, so they need no shared disk."""
    with contextlib.ExitStack() as stack:
        if hosts.is_lead() and not is_remote(address):
            workdir = Workdir(user_path(address))
        else:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cdjax-")))
            workdir = Workdir(folder, address, Mirror(address, folder) if hosts.is_lead() else None)
        if workdir.mirror:
            stack.enter_context(workdir.mirror.lease.held())
            workdir.mirror.pull()
        stack.enter_context(workdir.locked())
        yield workdir


def require_same_config(workdir: object, stored: dict[str, Any], asked: dict[str, Any]) -> None:
    """Raises UserError if two configs differ in a key that both have and that can change the result."""
    old, new = (traverse_util.flatten_dict(each, sep=".") for each in (stored, asked))
    keys = sorted(old.keys() & new.keys() - CANNOT_CHANGE_THE_RESULT)
    differences = [f"{key} was {old[key]!r} and is now {new[key]!r}" for key in keys if old[key] != new[key]]
    remedy = "Choose another --workdir, or delete that one."
    require(not differences, f"{workdir} holds a run with another config: {'; '.join(differences)}. {remedy}")
