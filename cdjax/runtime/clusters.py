"""Reads from the environment which cluster started this process. Nothing here asks the network."""

import importlib.util
import os
import re
from pathlib import Path


def is_one_of_several() -> bool | None:
    """Returns whether other processes take part, or None on a TPU VM, where only the cloud can tell."""
    if tasks := os.environ.get("SLURM_STEP_NUM_TASKS"):
        return int(tasks) > 1
    if names := os.environ.get("TPU_WORKER_HOSTNAMES"):
        return "," in names
    return None if _has_tpu() else False


def _has_tpu() -> bool:
    chips = [*Path("/dev").glob("accel[0-9]*"), *Path("/dev/vfio").glob("[0-9]*")]
    return bool(chips and importlib.util.find_spec("libtpu"))


def visible_gpus() -> list[str]:
    """Lists NVIDIA's GPUs as CUDA_VISIBLE_DEVICES names them, without claiming any."""
    every = ",".join(str(number) for number, _ in enumerate(Path("/dev").glob("nvidia[0-9]*")))
    return list(filter(None, os.environ.get("CUDA_VISIBLE_DEVICES", every).split(",")))


def slurm_gpus() -> list[int] | None:
    """Returns this task's share of the GPUs that it sees. JAX would take only number `SLURM_LOCALID`."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES") or os.environ.get("ROCR_VISIBLE_DEVICES")
    if not visible or "SLURM_LOCALID" not in os.environ or "JAX_LOCAL_DEVICE_IDS" in os.environ:
        return None
    gpus, tasks = list(range(len(visible.split(",")))), _tasks_on_this_node()
    per_task = os.environ.get("SLURM_GPUS_PER_TASK", "").rpartition(":")[2]
    if len(gpus) < tasks or per_task == str(len(gpus)):  # Slurm has dealt them out itself.
        return gpus
    share, task = len(gpus) // tasks, int(os.environ["SLURM_LOCALID"])
    return gpus[task * share : (task + 1) * share]


def _tasks_on_this_node() -> int:
    """Returns this node's entry in Slurm's list of tasks, which writes 4, 4, 3 as "4(x2),3"."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    return counts[int(os.environ.get("SLURM_NODEID", 0))] if counts else 1
