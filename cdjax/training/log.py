"""A run's scalars, in metrics.jsonl and in TensorBoard."""

import json
from pathlib import Path
from typing import Any

import tensorboardX

from cdjax.files import write_text


def read_log(path: Path) -> list[dict[str, Any]]:
    """Every whole line. A killed run may have left half of one."""
    text = path.read_text(encoding="utf-8") if path.exists() else ""
    return [json.loads(line) for line in text.split("\n")[:-1]]


class Log:
    """Opens the log of a run that goes on from `step`, and cuts off what came after that checkpoint."""

    def __init__(self, folder: Path, step: int) -> None:
        path = folder / "metrics.jsonl"
        # A step's validation follows its checkpoint, so it will be repeated.
        kept = [
            line
            for line in read_log(path)
            if line["step"] < step or (line["step"] == step and "loss" in line)
        ]
        write_text(path, "".join(json.dumps(line) + "\n" for line in kept))
        self._lines = path.open("a", encoding="utf-8", buffering=1)
        self._board = tensorboardX.SummaryWriter(
            str(folder / "tensorboard"), purge_step=step + 1, flush_secs=10
        )

    def write(self, step: int, scalars: dict[str, float]) -> None:
        self._lines.write(json.dumps({"step": step, **scalars}) + "\n")
        for name, value in scalars.items():
            self._board.add_scalar(name, value, step)

    def close(self) -> None:
        self._board.close()
        self._lines.close()
