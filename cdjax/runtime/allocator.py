"""Tunes glibc's allocator for training. With any other C library, nothing happens."""

import contextlib
import ctypes
import os
import sys
from pathlib import Path

_MODE = Path("/sys/kernel/mm/transparent_hugepage/enabled")
_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4


def restart_with_huge_pages(*programs: str) -> None:
    """Restarts this process with huge pages if it runs one of `programs`, and not a wrapper of one.

    On CPUs, XLA allocates and frees gigabytes of scratch in every step, and faulting them in 4 KB at a time
    takes about a quarter of it. glibc asks for huge pages if told so, but only when a process starts.
    """
    tunables = os.environ.get("GLIBC_TUNABLES", "")
    launcher = sys.orig_argv[: len(sys.orig_argv) - len(sys.argv) + 1]
    is_ours = launcher and Path(launcher[-1]).name in programs
    are_on_request = os.access(_MODE, os.R_OK) and "[madvise]" in _MODE.read_text()
    if is_ours and are_on_request and "hugetlb" not in tunables:
        environment = {**os.environ, "GLIBC_TUNABLES": f"{tunables}:glibc.malloc.hugetlb=1".lstrip(":")}
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], environment)


def keep_freed_memory() -> None:
    """Lets each step on a CPU reuse the last one's scratch, which the kernel then need not clear again.

    This is for the whole process, and only helps what the main thread allocates.
    """
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).mallopt(_M_MMAP_MAX, 0)
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, -1)


def return_freed_memory() -> None:
    """Returns freed memory to the system. glibc would keep the gigabyte that the compiler leaves."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
