"""Times cdjax beside PyTorch on one GPU. Each part runs alone, and records its result at once."""

import argparse
import functools
import importlib.metadata
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from experiments.bench.gpu import commands, steps

PARTS = {
    **{
        f"{work}_{who}": functools.partial(steps.measure, work, who)
        for work in steps.WORKLOADS
        for who in steps.CONTENDERS
    },
    "quick": commands.quick,
    "start": commands.start,
    "run": commands.whole_run,
    "scene": commands.scene,
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.bench.gpu", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--data", default="synthetic:", help="such as LEVIR-50; default: synthetic scenes")
    parser.add_argument("--out", type=Path, default=Path("experiments/results/gpu.jsonl"))
    parser.add_argument("--tiny", action="store_true", help="a rehearsal with small shapes, as on a CPU")
    flags = parser.parse_args()
    if len(flags.only) > 1:
        command = [
            sys.executable,
            "-m",
            "experiments.bench.gpu",
            f"--data={flags.data}",
            f"--out={flags.out}",
        ]
        runs = [subprocess.run([*command, *["--tiny"] * flags.tiny, f"--only={part}"]) for part in flags.only]
        sys.exit(any(run.returncode for run in runs))

    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # PyTorch and the commands need room too.
    with tempfile.TemporaryDirectory() as scratch:
        figures = PARTS[flags.only[0]](commands.Setting(flags.data, Path(scratch), flags.tiny))
    versions = {name: importlib.metadata.version(name) for name in ("cdjax", "jax", "torch")}
    line = json.dumps(
        {"part": flags.only[0], **figures, "tiny": flags.tiny, "device": steps.device_name(), **versions}
    )
    print(line)
    with flags.out.open("a") as file:
        print(line, file=file)


main()
