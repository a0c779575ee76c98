"""One contender's bare train step at a paper's batch, which is already on the GPU."""

import dataclasses
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import torch

from cdjax.imagery.bands import RGB
from cdjax.models.network import initialize
from cdjax.runtime import devices
from experiments.bench import torch_dpt, torch_fpa, torch_networks
from experiments.bench.gpu.results import Figures
from experiments.bench.gpu.setting import Setting
from experiments.bench.workloads import Workload

WORKLOADS = {
    "fpa": (Workload("fpa_whu", "fpa", 8), torch_fpa.PSPNet),
    "dpt": (Workload("unimatch_v2_levir", "supervised", 16), torch_dpt.DPT),
    "isnet": (Workload("isnet_levir", "supervised", 8), torch_networks.ISNet),
}
Step = tuple[Callable[[], object], Callable[[], object]]
"""What queues a step, and what waits for all of them."""


def in_cdjax(setting: Setting, work: str) -> Iterator[Figures]:
    yield _measure(setting, lambda: _in_cdjax(_workload(setting, work)))


def in_torch(setting: Setting, work: str, at_its_best: bool = True) -> Iterator[Figures]:
    """At its best is bfloat16, channels-last, compiled and a CUDA graph. The authors run eager float32."""
    workload, network = _workload(setting, work), WORKLOADS[work][1]()
    yield _measure(setting, lambda: _in_torch(workload, network, at_its_best, not setting.rehearses))


def _workload(setting: Setting, work: str) -> Workload:
    small = {"batch_size": 2, "crop_size": 28 if work == "dpt" else 32} if setting.rehearses else {}
    return dataclasses.replace(WORKLOADS[work][0], **small)


def _measure(setting: Setting, build: Callable[[], Step]) -> Figures:
    """Times the first step, and takes the median of 5 rounds of 10 more after one to warm up."""
    started = time.perf_counter()
    queue, wait = build()

    def milliseconds(count: int) -> float:
        began = time.perf_counter()
        for _ in range(count):
            queue()
        wait()
        return (time.perf_counter() - began) * 1000 / count

    milliseconds(1)
    to_first_step = time.perf_counter() - started
    rounds = [milliseconds(1)] if setting.rehearses else [milliseconds(10) for _ in range(6)][1:]
    spread = {"least_ms": min(rounds), "most_ms": max(rounds)}
    return {"ms": statistics.median(rounds), **spread, "first_step_s": to_first_step}


def _in_cdjax(workload: Workload) -> Step:
    learner = (
        dataclasses.replace(workload, precision="auto").settings().learner(RGB, 1000, jax.default_backend())
    )
    state = devices.replicate(learner.initial_state(initialize(learner.network, 0, len(RGB)), 0))
    program = devices.compile_step(learner.step, state, batch := devices.split(workload.pixels()))

    def queue() -> None:
        nonlocal state
        state, _ = program(state, batch)

    return queue, lambda: state.step.block_until_ready()


def _in_torch(workload: Workload, network: Any, at_its_best: bool, on_gpu: bool) -> Step:
    device, layout = (
        "cuda" if on_gpu else "cpu",
        torch.channels_last if at_its_best else torch.contiguous_format,
    )
    torch.backends.cudnn.benchmark = True
    network, views = network.to(device, memory_format=layout), torch_fpa.to_torch(workload.normalized())
    label = views.pop("label").to(device)
    batch = {name: [date.to(device, memory_format=layout) for date in view] for name, view in views.items()}
    tuned = at_its_best and on_gpu
    if "weak" in batch:
        optimizer: Any = torch.optim.SGD(
            network.parameters(), 1e-4, 0.9, weight_decay=1e-4, fused=at_its_best
        )
    else:
        optimizer = torch.optim.AdamW(network.parameters(), 1e-5, fused=at_its_best or None, capturable=tuned)
    # A rehearsal traces the network, but spares the minutes that its kernels would take to compile.
    compiled = torch.compile(network, backend="inductor" if on_gpu else "eager")
    forward = torch.autocast(device, torch.bfloat16, at_its_best, cache_enabled=False)(
        compiled if at_its_best else network.forward
    )

    def in_float32(*dates: torch.Tensor) -> Any:
        return torch.utils._pytree.tree_map(torch.Tensor.float, forward(*dates))

    def step() -> None:
        if "weak" in batch:
            torch_fpa.train_step(in_float32, optimizer, batch | {"label": label})
        else:
            optimizer.zero_grad()
            network.loss(in_float32(*batch["labeled"]), label).backward()
            optimizer.step()

    if not tuned:
        return step, torch.cuda.synchronize if on_gpu else bool
    # A graph is recorded once compiling and tuning are over, and those must not run on the default stream.
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        for _ in range(3):
            step()
    torch.cuda.synchronize()
    optimizer.zero_grad()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        step()
    # The graph holds addresses only, so `step` must go on holding the tensors.
    return graph.replay, lambda: (torch.cuda.synchronize(), step)
