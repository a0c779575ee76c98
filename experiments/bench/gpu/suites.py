"""The tests that need a GPU, as parts of the benchmark."""

import os
import subprocess
import sys
from collections.abc import Iterator
from xml.etree import ElementTree

from cdjax.models.weights import hub
from cdjax.runtime.cores import usable_cores
from experiments.bench.gpu.parts import DINOV2
from experiments.bench.gpu.results import Figures
from experiments.bench.gpu.setting import Setting

_MOST_WORKERS = 8


def tuned_paths(setting: Setting) -> Iterator[Figures]:
    return _pytest(setting, "tests/gpu")


def parity(setting: Setting) -> Iterator[Figures]:
    """A rehearsal collects all cases, and runs a small one and the one that needs real weights."""
    few = ["-k", "(fc_ef and gpu) or real_features"] if setting.rehearses else []
    return _pytest(setting, "tests/parity", *few)


def _pytest(setting: Setting, *arguments: str) -> Iterator[Figures]:
    report = setting.folder("pytest", empty=True) / "report.xml"
    variables = {
        "CDJAX_TEST_GPU": "rehearsal" if setting.rehearses else "1",
        "CDJAX_TEST_SHARED": str(setting.inputs),
        "CDJAX_TEST_DINOV2": str(setting.weights / hub.path(DINOV2).name),
    }
    workers = min(max(usable_cores() // 2, 1), _MOST_WORKERS)
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", f"-n{workers}", f"--junitxml={report}"]
    tests = subprocess.run([*command, *arguments], env=os.environ | variables, stdin=subprocess.DEVNULL)
    counts = ElementTree.parse(report).getroot()[0].attrib
    failed = sum(int(counts[kind]) for kind in ("failures", "errors", "skipped"))
    yield {"tests": int(counts["tests"]), "failed": failed} if int(counts["tests"]) else {}
    if tests.returncode:
        sys.exit(tests.returncode)
