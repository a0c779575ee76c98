"""Saves and restores checkpoints with Orbax. Each is written beside the others and renamed when whole."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import orbax.checkpoint as ocp

from cdjax.models.network import Variables
from cdjax.runtime import UserError, first_line
from cdjax.runtime.files import require_version, writing
from cdjax.training.step import State

FORMAT_VERSION = 1


@dataclasses.dataclass(frozen=True)
class ValidatedModel:
    step: int
    threshold: float
    val: dict[str, Any]
    val_at_half: dict[str, Any]
    variables: Variables


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A checkpoint is held on the host, so that it does not depend on the number of devices."""

    state: State
    best: ValidatedModel | None = None
    seconds: float = 0.0
    """This much time has been spent in train steps."""
    unlogged: tuple[float, ...] = ()
    """These losses came after the log's last line."""


class Checkpoints:
    """Keeps the latest two, and deletes an older one only once its successor is whole."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        # Every host holds the whole state, so Orbax need not wait for the others.
        alone = ocp.options.MultiprocessingOptions(jax.process_index(), {jax.process_index()})
        options = ocp.CheckpointManagerOptions(
            max_to_keep=2,
            create=False,
            cleanup_tmp_directories=True,
            enable_async_checkpointing=False,
            multiprocessing_options=alone,
        )
        with writing(folder):
            folder.mkdir(exist_ok=True)
        self._manager = ocp.CheckpointManager(folder.resolve(), options=options)

    def latest_step(self) -> int | None:
        return self._manager.latest_step()

    def save(self, checkpoint: Checkpoint) -> None:
        step = int(checkpoint.state.step)
        if step == self.latest_step():
            return
        notes: dict[str, Any] = {"format_version": FORMAT_VERSION, "best": None}
        notes |= {"seconds": checkpoint.seconds, "unlogged": checkpoint.unlogged}
        items = {"state": ocp.args.StandardSave(checkpoint.state)}
        if checkpoint.best:
            notes["best"] = dict(vars(checkpoint.best))
            items["best"] = ocp.args.StandardSave(notes["best"].pop("variables"))
        contents = ocp.args.Composite(notes=ocp.args.JsonSave(notes), **items)
        remedy = "Earlier checkpoints are whole: free some space and resume."
        with self._explaining(f"save step {step} in", remedy):
            self._manager.save(step, args=contents, force=True)

    def restore(self, like: State) -> Checkpoint:
        """Returns the latest checkpoint, as NumPy arrays in the structure of `like`."""
        step = self.latest_step()
        remedy = f"Delete its folder {step} to resume from before it."

        def item(name: str, how: ocp.args.CheckpointArgs) -> Any:
            with self._explaining(f"read step {step} from", remedy):
                return self._manager.restore(step, args=ocp.args.Composite(**{name: how}))[name]

        notes = item("notes", ocp.args.JsonRestore())
        require_version(self._folder, notes["format_version"], FORMAT_VERSION)
        best = notes["best"] and ValidatedModel(
            **notes["best"], variables=item("best", ocp.args.StandardRestore(like.student))
        )
        state = item("state", ocp.args.StandardRestore(like))
        return Checkpoint(state, best, notes["seconds"], tuple(notes.get("unlogged", ())))

    def close(self) -> None:
        self._manager.close()

    @contextlib.contextmanager
    def _explaining(self, action: str, remedy: str) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, KeyError) as error:  # TensorStore reports a full disk as a ValueError.
            cause = first_line(error).partition(" [")[0]
            raise UserError(f"Cannot {action} {self._folder}: {cause}. {remedy}") from error


class Background(ThreadPoolExecutor):
    """Runs saves and uploads in order. None runs after a failure, so nothing is built on half a save."""

    def __init__(self) -> None:
        super().__init__(1, "cdjax-saving")
        self.failure: Exception | None = None

    def start(self, work: Callable[[], None]) -> None:
        def attempt() -> None:
            try:
                if self.failure is None:
                    work()
            except Exception as error:
                self.failure = error

        self.submit(attempt)

    def finish(self) -> None:
        """Waits for all tasks, and raises what one of them raised."""
        self.submit(lambda: None).result()
        if self.failure:
            raise self.failure
