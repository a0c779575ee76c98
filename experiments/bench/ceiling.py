"""How fast the loop would go if the devices took no time: `fpa_whu`'s state and batches, and an empty step.

The hosts are processes on this machine, each with one CPU device.
"""

import dataclasses
import json
import os
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax.numpy as jnp
import numpy as np

import cdjax
from cdjax.runtime import hosts
from cdjax.training.loop import Loop
from cdjax.training.step import Learner, State

_STEPS, _PAIRS_ON_A_HOST = 200, 2


@dataclasses.dataclass
class _Timer:
    """Of the main thread's time in the calls that it wraps."""

    seconds: list[float] = dataclasses.field(default_factory=list)

    def wrap(self, function: Callable) -> Callable:
        def timed(*arguments: Any) -> Any:
            started = time.perf_counter()
            result = function(*arguments)
            self.seconds.append(time.perf_counter() - started)
            return result

        return timed


def _empty_step(_: Learner, state: State, pixels: dict[str, Any]) -> tuple[State, dict]:
    return state._replace(step=state.step + 1), {"loss": jnp.float32(pixels["labeled"]["label"][0, 0, 0])}


def _one_host(root: str, workdir: str, address: str, count: int, index: int) -> None:
    if count > 1:
        hosts.join(hosts.Cluster(address, count, index))
    launches, saves, train = _Timer(), _Timer(), Loop.train

    def train_and_report(loop: Loop, batches: Iterator[Any]) -> None:
        loop.train_steps = {first: launches.wrap(step) for first, step in loop.train_steps.items()}
        train(loop, batches)
        loop.background.finish()
        figures = _STEPS / loop.seconds, 1000 * statistics.median(launches.seconds), np.max(saves.seconds)
        print(json.dumps(figures), flush=True)
        hosts.gather(None)
        os._exit(0)  # What follows would score a network that has learnt nothing.

    keys = {"data.root": root, "data.labeled_fraction": 0.25, "model.pretrained": "", "train.steps": _STEPS}
    with (
        mock.patch.object(Learner, "step", _empty_step),
        mock.patch.multiple(
            Loop,
            train=train_and_report,
            save=saves.wrap(Loop.save),
            validate_if_due=lambda _: None,
            validates_now=lambda _: False,
        ),
    ):
        cdjax.train(
            cdjax.load_config("fpa_whu", keys | {"train.batch_size": count * _PAIRS_ON_A_HOST}), workdir
        )


def measure(root: Path, scratch: Path) -> None:
    print(f"\n## fpa_whu with an empty step, {_PAIRS_ON_A_HOST} + {_PAIRS_ON_A_HOST} pairs a host\n")
    print(
        "| Hosts | Steps a second | Launching a step, ms | Held up by a checkpoint, s |\n"
        + "| --- " * 4
        + "|"
    )
    for count in (1, 2):
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"127.0.0.1:{free.getsockname()[1]}"
        command = [sys.executable, "-m", __name__, root, scratch / f"ceiling{count}", address, str(count)]
        environment = os.environ | {"JAX_PLATFORMS": "cpu"}
        children = [
            subprocess.Popen([*command, str(index)], env=environment, stdout=subprocess.PIPE)
            for index in range(count)
        ]
        lead, *_ = [child.communicate()[0] for child in children]
        print(
            "| {} | {:.0f} | {:.1f} | {:.2f} |".format(count, *json.loads(lead.splitlines()[-1])), flush=True
        )


if __name__ == "__main__":
    _one_host(*sys.argv[1:4], *map(int, sys.argv[4:]))
