"""Where a benchmark finds its inputs and keeps its files, and how it starts cdjax."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple


class Setting(NamedTuple):
    inputs: Path
    workdir: Path
    rehearses: bool
    code: str

    @property
    def results_file(self) -> Path:
        return self.workdir / ("rehearsal.jsonl" if self.rehearses else "results.jsonl")

    @property
    def log(self) -> Path:
        return self.results_file.with_suffix(".log")

    @property
    def weights(self) -> Path:
        """Holds links to the pretrained weights, named as in cdjax's cache."""
        return self.workdir / "weights"

    def folder(self, name: str, empty: bool = False) -> Path:
        """Returns a scratch folder, which later parts of the same code find again."""
        folder = self.workdir / f"{self.results_file.stem}-{self.code}" / name
        if empty and folder.exists():
            shutil.rmtree(folder)
        folder.mkdir(parents=True, exist_ok=True)
        return folder

    def environment(self) -> dict[str, str]:
        """Returns the variables of every process: one GPU, no network, and no cache from elsewhere."""
        variables = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
        variables |= {
            "HF_HUB_OFFLINE": "1",
            "PYTHONUNBUFFERED": "1",
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # PyTorch, and runs side by side, need room too.
            "CUDA_VISIBLE_DEVICES": os.environ.get("CUDA_VISIBLE_DEVICES", "0").partition(",")[0],
            "JAX_PLATFORMS": "cuda,cpu",  # JAX then fails without a GPU, and does not fall back.
        }
        if self.rehearses:
            quickly = "--xla_backend_optimization_level=0"
            variables |= {"CUDA_VISIBLE_DEVICES": "", "JAX_PLATFORMS": "cpu", "XLA_FLAGS": quickly}
        return variables

    def start(self, folder: Path, *arguments: object, **options: object) -> subprocess.Popen:
        """Starts cdjax with a cache within `folder`, which at first holds only the weights."""
        cache = folder / "cache"
        if not cache.exists():
            cache.mkdir()
            (cache / "weights").symlink_to(self.weights)
        program = "experiments.bench.gpu.rehearsal" if self.rehearses else "cdjax.main"
        return subprocess.Popen(
            [sys.executable, "-m", program, *map(str, arguments)],
            env=os.environ | {"CDJAX_CACHE": str(cache)},
            stdin=subprocess.DEVNULL,
            **options,
        )

    def seconds(self, folder: Path, *arguments: object) -> float:
        """Runs cdjax to its end, and returns how long that took."""
        started = time.perf_counter()
        finish(self.start(folder, *arguments))
        return time.perf_counter() - started


def finish(process: subprocess.Popen) -> bytes:
    """Waits for a process, and returns what it wrote to a pipe. A failure ends the part."""
    output = process.communicate()[0]
    if process.returncode:
        sys.exit(f"Status {process.returncode} from: {' '.join(process.args)}")
    return output
