"""One contender's bare train step at a paper's batch, which is already on the GPU."""

import dataclasses
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import torch

from cdjax.imagery.bands import RGB
from cdjax.models.network import initialize
from cdjax.runtime import devices
from experiments.bench import torch_dpt, torch_fpa, torch_networks
from experiments.bench.gpu.commands import Setting
from experiments.bench.workloads import Workload

WORKLOADS = {
    "fpa": (Workload("fpa_whu", "fpa", 8), torch_fpa.PSPNet),
    "dpt": (Workload("unimatch_v2_levir", "supervised", 16), torch_dpt.DPT),
    "isnet": (Workload("isnet_levir", "supervised", 8), torch_networks.ISNet),
}
CONTENDERS = ("cdjax", "authors", "best")
"""The authors' PyTorch is eager float32. The best is bfloat16, channels-last, compiled and a CUDA graph."""

Step = tuple[Callable[[], object], Callable[[], object]]
"""What queues a step, and what waits for all of them."""


def device_name() -> str:
    return torch.cuda.get_device_name() if torch.cuda.is_available() else "cpu"


def measure(work: str, who: str, setting: Setting) -> dict[str, Any]:
    (workload, network), started = WORKLOADS[work], time.perf_counter()
    if setting.tiny:
        workload = dataclasses.replace(workload, batch_size=2, crop_size=56 if work == "dpt" else 64)
    queue, wait = _in_cdjax(workload) if who == "cdjax" else _in_torch(workload, network(), who == "best")

    def milliseconds(count: int) -> float:
        began = time.perf_counter()
        for _ in range(count):
            queue()
        wait()
        return (time.perf_counter() - began) * 1000 / count

    milliseconds(1)
    to_first_step = time.perf_counter() - started
    rounds = [milliseconds(1 if setting.tiny else 10) for _ in range(6)][1:]
    return {
        "work": str(workload),
        "ms": statistics.median(rounds),
        "rounds": rounds,
        "first_step_s": to_first_step,
    }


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


def _in_torch(workload: Workload, network: Any, at_its_best: bool) -> Step:
    on_gpu = torch.cuda.is_available()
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
        optimizer: Any = torch.optim.SGD(network.parameters(), 1e-4, 0.9, weight_decay=1e-4, fused=tuned)
    else:
        optimizer = torch.optim.AdamW(network.parameters(), 1e-5, fused=tuned or None, capturable=tuned)
    forward = torch.autocast(device, torch.bfloat16, at_its_best, cache_enabled=False)(
        torch.compile(network) if tuned else network.forward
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
