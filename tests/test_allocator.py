import os
import sys

import pytest

from cdjax import allocator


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
