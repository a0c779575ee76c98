"""Runs the one part that it reads from its input, and saves each figure as soon as it exists."""

import os
import pickle
import pkgutil
import signal
import sys
import threading


def end_with_parent() -> None:
    """Ends this process and its children once the pipe closes. Left running, they would spoil timings."""
    os.read(sys.stdin.fileno(), 1)
    os.killpg(0, signal.SIGKILL)


def main() -> None:
    name, part, setting, results = pickle.load(sys.stdin.buffer)
    threading.Thread(target=end_with_parent, daemon=True).start()
    if setting.rehearses:
        from experiments.bench.gpu.rehearsal import pretend_gpu

        pretend_gpu()
    for figures in pkgutil.resolve_name(f"{part.package}.{part.function}")(setting, *part.arguments):
        results.add(name, "measured", figures)


if __name__ == "__main__":
    main()
