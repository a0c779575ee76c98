"""Whole runs of the command line, each in a process of its own."""

import functools
import os
import pickle
import subprocess
import sys
import time
from pathlib import Path

from cdjax.training.log import read_log
from experiments.bench.workloads import WORKLOADS

_BARE_STEPS = """
import pathlib, pickle, sys, timeit
from experiments.bench import in_torch, torch_fpa
step = in_torch.runner(torch_fpa.PSPNet(), pickle.load(open(sys.argv[1], "rb")), True, "cpu")
step()
pathlib.Path(sys.argv[2]).write_text(str(timeit.timeit(step, number=1)))
"""
# A child's peak counts what its parent held when it forked, so a small process stands between.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024)
"""


def _start(*arguments: object, cache: Path) -> subprocess.Popen:
    environment = {name: value for name, value in os.environ.items() if name != "GLIBC_TUNABLES"}
    command = [sys.executable, "-c", _MEASURE, sys.executable, *map(str, arguments)]
    return subprocess.Popen(command, env=environment | {"CDJAX_CACHE": str(cache)}, stdout=subprocess.PIPE)


@functools.cache
def _device_count() -> int:
    """Asked in another process, since a TPU serves only the one that took it first."""
    return int(subprocess.check_output([sys.executable, "-c", "import jax; print(jax.device_count())"]))


def _peak_bytes(process: subprocess.Popen) -> int:
    return int(process.communicate()[0])


def _train(config: str, root: Path, workdir: Path, keys: dict[str, object]) -> subprocess.Popen:
    flags = [f"--config.{key}={value}" for key, value in {"data.root": root, **keys}.items()]
    return _start(
        "-m",
        "cdjax.main",
        f"--config={config}",
        f"--workdir={workdir}",
        *flags,
        cache=workdir.with_name("cache"),
    )


def fpa(root: Path, scratch: Path, steps: int = 4) -> None:
    print(f"\n## {steps} steps of fpa_whu, with validation, checkpoints and the report\n")
    print("| | Until the first step has ended, s | Seconds a step, from the log | Peak memory, GB |")
    print("| --- " * 4 + "|")
    workload = WORKLOADS["fpa"]
    batch_size = workload.batch_size * _device_count()
    keys = {"data.labeled_fraction": 0.25, "model.pretrained": "", "train.batch_size": batch_size}
    for name in ("cold", "cached"):
        started, workdir = time.perf_counter(), scratch / name
        process = _train("fpa_whu", root, workdir, keys | {"train.steps": steps, "train.log_every": 1})
        while not read_log(workdir / "metrics.jsonl") and process.poll() is None:
            time.sleep(0.2)
        until_first_line, peak = time.perf_counter() - started, _peak_bytes(process)
        log = [line for line in read_log(workdir / "metrics.jsonl") if "loss" in line]
        first, *_, total = (line["step"] * 2 * batch_size / line["pairs_per_second"] for line in log)
        # On a CPU, a step's line is written once the next step has run.
        figures = f"{until_first_line - first:.0f} | {(total - first) / (steps - 1):.1f} | {peak / 1e9:.2f}"
        print(f"| cdjax, {name} | {figures} |", flush=True)
    (scratch / "batch").write_bytes(pickle.dumps(workload.normalized()))
    peak = _peak_bytes(_start("-c", _BARE_STEPS, scratch / "batch", scratch / "seconds", cache=scratch))
    seconds = float((scratch / "seconds").read_text())
    print(f"| Eager PyTorch, the second of two bare steps | | {seconds:.1f} | {peak / 1e9:.2f} |", flush=True)


def quick(root: Path, scratch: Path, steps: int = 400) -> None:
    keys = {"data.labeled_fraction": 0.25, "train.steps": steps + 1, "train.batch_size": 4 * _device_count()}
    _peak_bytes(_train("quick", root, scratch / "quick", keys))
    *_, last = (line for line in read_log(scratch / "quick" / "metrics.jsonl") if "loss" in line)
    shares = {name.removeprefix("time_in_"): share for name, share in last.items() if "time_in_" in name}
    del shares["validation"]
    parts = ", ".join(
        f"{name} {share / (1 - last['time_in_validation']):.1%}" for name, share in shares.items()
    )
    print(f"\n## {steps} steps of quick\n\nShares of the time outside validation: {parts}", flush=True)
