"""Asks the compiler what a program costs, on devices that need not be present."""

import collections
import importlib.util
import math
import re
from typing import Any, NamedTuple

from jax.experimental import topologies

from cdjax.runtime.errors import UserError, require

_COLLECTIVE = re.compile(
    r" = (.+?) (all-reduce|all-gather|reduce-scatter|all-to-all|collective-permute)(?:-done)?\((.*)"
)
_ARRAY = re.compile(r"\b[a-z]+(\d*)\[([\d,]*)\]")
_INSTRUCTION = re.compile(r"^ +(?:ROOT )?(%\S+) = (.+?) ([a-z][\w-]*)\(([^)]*)", re.MULTILINE)
_WORKSPACE = re.compile(r", [su]8\[\d+\]")
_H100 = """
    platform_name: "CUDA"  device_description_str: "NVIDIA H100 80GB HBM3"
    runtime_version { major: 13 }  dnn_version_info { major: 9  minor: 12 }
    gpu_device_info {
        cuda_compute_capability { major: 9 }  clock_rate_ghz: 1.98  core_count: 132  fpus_per_core: 128
        threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
        registers_per_block_limit: 65536  registers_per_core_limit: 65536
        shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448  shared_memory_per_core: 233472
        block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
        l2_cache_size: 52428800  device_memory_size: 84929347584  memory_bandwidth: 3352320000000
    }
"""


class Costs(NamedTuple):
    """These are the costs of one step on one device."""

    memory: int
    operations: float | None
    """This is None on a GPU, where XLA does not count the work of cuDNN and cuBLAS."""
    bytes_accessed: float
    collectives: dict[str, list[int]]
    """This holds the bytes of each collective's result, by kind of collective."""
    kernels: int | None = None
    """Kernels are counted only on a GPU."""

    @classmethod
    def of(cls, program: Any, on_gpu: bool = False) -> "Costs":
        counts, sizes = program.cost_analysis(), program.memory_analysis()
        held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
        memory = held + sizes.temp_size_in_bytes + sizes.generated_code_size_in_bytes
        hlo = program.as_text()
        if not on_gpu:
            return cls(memory, counts["flops"], counts["bytes accessed"], collectives(hlo))
        moved = kernel_bytes(hlo)
        return cls(memory, None, sum(moved.values()), collectives(hlo), len(moved))


def kernel_bytes(hlo: str) -> dict[str, int]:
    """Returns the bytes that each GPU kernel reads and writes, without the libraries' workspaces."""
    sizes, kernels = {}, {}
    for name, result, operation, operands in _INSTRUCTION.findall(hlo.partition("\nENTRY")[2]):
        sizes[name] = _bytes(_WORKSPACE.sub("", result) if operation == "custom-call" else result)
        if operation in ("fusion", "custom-call", "copy"):
            kernels[name] = sizes[name] + sum(sizes[each] for each in set(re.findall(r"%[\w.-]+", operands)))
    return kernels


def _bytes(shapes: str) -> int:
    arrays = [(int(bits or 8), filter(None, shape.split(","))) for bits, shape in _ARRAY.findall(shapes)]
    return sum(bits * math.prod(map(int, shape)) for bits, shape in arrays) // 8


def collectives(hlo: str) -> dict[str, list[int]]:
    found, chains = collections.defaultdict(list), set[str]()
    for result, kind, rest in _COLLECTIVE.findall(hlo):
        # One that overlaps with other work is repeated in each fusion of that work, under one number.
        chain = re.findall(r'chain_id="(\d+)"', rest)
        if chains.isdisjoint(chain):
            chains.update(chain)
            found[kind].append(_bytes(result))
    return dict(found)


def h100() -> list[Any]:
    try:
        return topologies.get_topology_desc("h100", "cuda", target_config=_H100, topology="1x1x1").devices
    except (RuntimeError, NotImplementedError):
        raise UserError("The GPU compiler is missing. Install the extra: cdjax[cuda13].") from None


def tpu_slice(topology: str) -> list[Any]:
    require(importlib.util.find_spec("libtpu"), "The TPU compiler is missing. Install the extra: cdjax[tpu].")
    try:
        return topologies.get_topology_desc(topology, "tpu").devices
    except (RuntimeError, ValueError):
        remedy = "Name one such as v5e:2x2 or v4:4x4x4, or h100."
        raise UserError(f"The TPU compiler knows no slice '{topology}'. {remedy}") from None
