"""Checks and times cdjax on one GPU, the most telling parts first. The same command carries on."""

import argparse
import contextlib
import math
import os
import pickle
import signal
import subprocess
import sys
import time
from pathlib import Path

from experiments.bench.gpu import needs, targets
from experiments.bench.gpu.parts import PARTS
from experiments.bench.gpu.results import REPOSITORY, Results, code_digest
from experiments.bench.gpu.setting import Setting

_UNFINISHED = 3
"""The exit status where nothing failed, but parts are left for the next call."""


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m experiments.bench.gpu", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), metavar="PART")
    parser.add_argument(
        "--inputs",
        type=Path,
        default=REPOSITORY.parent / "shared",
        help="holds parity/, data/LEVIR-50, data/CLCD and perhaps weights/; default: ../shared",
    )
    parser.add_argument("--workdir", type=Path, help="default: runs/gpu, or runs/gpu-rehearsal")
    parser.add_argument("--minutes", type=float, default=math.inf, help="end within this time")
    parser.add_argument("--rehearse", action="store_true", help="take the same paths on a CPU, cut down")
    parser.epilog = f"The parts, in order: {' '.join(PARTS)}"
    return parser.parse_args(arguments)


def main(arguments: list[str]) -> int:
    flags = parse(arguments)
    deadline = time.monotonic() + 60 * flags.minutes
    workdir = flags.workdir or REPOSITORY / "runs" / ("gpu-rehearsal" if flags.rehearse else "gpu")
    setting = Setting(flags.inputs.resolve(), workdir.resolve(), flags.rehearse, code_digest())
    machine = needs.machine(setting)
    results = Results(setting.results_file, {"code": setting.code, **machine})
    waiting = [name for name in PARTS if name in flags.only and results.state(name) != "done"]
    needs.require_inputs(setting, waiting)

    # A part that fails or hangs must not use up the time of the others, call after call.
    waiting.sort(key=lambda name: results.state(name) == "failed" or results.attempts(name) > 1)
    for name in waiting:
        seconds = deadline - time.monotonic()
        if seconds > (0 if name == waiting[0] else 60 * PARTS[name].minutes):
            run_part(name, setting, results, seconds)

    print(targets.report(results, setting.rehearses))
    states = {name: results.state(name) for name in flags.only}
    for state, words in {"failed": f"Failed (see {setting.log})", "left": "Left for the next call"}.items():
        if names := [name for name in states if states[name] == state]:
            print(f"{words}: {' '.join(names)}")
    return 1 if "failed" in states.values() else _UNFINISHED if "left" in states.values() else 0


def run_part(name: str, setting: Setting, results: Results, seconds: float) -> None:
    """Runs a part in a process of its own, so that a crash or a held GPU ends with it."""
    print(f"{name} ...", end=" ", flush=True)
    started, command = time.monotonic(), [sys.executable, "-m", "experiments.bench.gpu.worker"]
    results.add(name, "begun")
    with setting.log.open("a") as log:
        print(f"\n## {name}", file=log, flush=True)
        first_byte = log.tell()
        with subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            cwd=REPOSITORY,
            env=setting.environment(),
            start_new_session=True,
        ) as worker:
            try:
                pickle.dump((name, PARTS[name], setting, results), worker.stdin)
                worker.stdin.flush()
                status = worker.wait(seconds if math.isfinite(seconds) else None)
            except subprocess.TimeoutExpired:
                status = None
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(worker.pid, signal.SIGKILL)
    elapsed = round(time.monotonic() - started)
    if status is None:
        print("is out of time")
    elif status:
        results.add(name, "failed", {"part_s": elapsed})
        last_lines = setting.log.read_bytes()[first_byte:].decode(errors="replace").splitlines()[-12:]
        print("failed:", *last_lines, sep="\n    ")
    else:
        results.add(name, "done", {"part_s": elapsed})
        figures = (f"{key}={value:.4g}" for key, value in results.figures(name).items())
        print(f"rehearsed in {elapsed} s" if setting.rehearses else " ".join(figures), flush=True)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
