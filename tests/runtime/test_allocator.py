import os
import platform
import subprocess
import sys

import pytest

from cdjax.runtime import allocator


@pytest.mark.parametrize(
    ("command", "mode", "tunables", "expected"),
    [
        (["python", "-m", "cdjax.main", "check"], "always [madvise] never", "", ["glibc.malloc.hugetlb=1"]),
        (["python", "bin/cdjax", "check"], "always [madvise] never", "a=1", ["a=1:glibc.malloc.hugetlb=1"]),
        (["python", "bin/cdjax", "check"], "always [madvise] never", "glibc.malloc.hugetlb=0", []),
        (["python", "bin/cdjax", "check"], "[always] madvise never", "", []),
        (["python", "-m", "ipykernel", "-f"], "always [madvise] never", "", []),
    ],
)
def test_only_our_own_command_restarts_and_only_once(
    tmp_path, monkeypatch, command, mode, tunables, expected
):
    restarts = []
    (tmp_path / "mode").write_text(mode)
    monkeypatch.setattr(allocator, "_MODE", tmp_path / "mode")
    monkeypatch.setenv("GLIBC_TUNABLES", tunables)
    monkeypatch.setattr(sys, "orig_argv", command)
    monkeypatch.setattr(sys, "argv", ["main.py", "check"])
    monkeypatch.setattr(
        os, "execve", lambda path, arguments, environment: restarts.append(environment["GLIBC_TUNABLES"])
    )
    allocator.restart_with_huge_pages("cdjax", "cdjax.main")
    assert restarts == expected


_FAULTS = """
import resource, statistics, sys
from cdjax import main

def count_faults(arguments):
    import jax, jax.numpy as jnp
    from cdjax.runtime import devices
    column = devices.replicate(jnp.ones((4096, 2)))
    program = devices.launch(lambda column: jnp.abs(column @ column.T) @ column)
    faults = []
    for _ in range(21):
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        program(column).block_until_ready()
        faults.append(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
    # Now and then a small allocation lands in the freed scratch, and the next call gets fresh pages.
    print(statistics.median(faults))

main.main = count_faults
main.run()
"""


@pytest.mark.long
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="The settings are glibc's.")
def test_only_training_reuses_its_scratch():
    def faults(*command):
        return int(subprocess.check_output([sys.executable, "-c", _FAULTS, *command]))

    # The program's 64 MB of scratch are 32 huge pages, or many more small ones.
    assert faults("train", "--config=demo") < 32 <= faults("check", "data")
