"""Runs PyTorch in a process of its own, since the allocator's settings hold for a whole process."""

import os
import pickle
import subprocess
import sys
import weakref
from collections.abc import Callable

from cdjax.runtime.allocator import keep_freed_memory
from experiments.bench import in_torch


def runner(arguments: tuple, our_allocator: bool) -> Callable[[], None]:
    """As `in_torch.runner(*arguments)`. The process ends when the result is dropped."""
    environment = {
        name: value for name, value in os.environ.items() if our_allocator or name != "GLIBC_TUNABLES"
    }
    child = subprocess.Popen(
        [sys.executable, "-m", __name__], env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    )
    assert child.stdin and child.stdout
    pickle.dump((arguments, our_allocator), child.stdin)
    requests, answers = child.stdin, child.stdout

    def run() -> None:
        requests.write(b"\n")
        requests.flush()
        if answers.readline() != b"done\n":
            raise RuntimeError("PyTorch's process failed.")

    weakref.finalize(run, child.communicate)
    return run


def _serve() -> None:
    arguments, our_allocator = pickle.load(sys.stdin.buffer)
    if our_allocator:
        keep_freed_memory()
    run = in_torch.runner(*arguments)
    for _ in sys.stdin.buffer:
        run()
        print("done", flush=True)


if __name__ == "__main__":
    _serve()
