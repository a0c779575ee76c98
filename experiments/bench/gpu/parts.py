"""The parts of the benchmark, the most telling first, and what each needs."""

from typing import NamedTuple

PARITY, LEVIR, CLCD = "parity", "data/LEVIR-50", "data/CLCD"
DINOV2, RESNET = "facebook/dinov2-small", "timm/resnet50.tv_in1k"


class Part(NamedTuple):
    function: str
    """It takes a `Setting` and the `arguments`, and yields figures by name."""
    minutes: float
    """A guess for an H100. With less time left, the part waits for the next call."""
    arguments: tuple = ()
    folders: tuple[str, ...] = ()
    weights: tuple[str, ...] = ()
    package: str = "experiments.bench.gpu"


PARTS = {
    "tests": Part("suites:tuned_paths", 2),
    "dpt": Part("steps:in_cdjax", 1, ("dpt",)),
    "dpt_torch": Part("steps:in_torch", 1.5, ("dpt",)),
    "fpa": Part("steps:in_cdjax", 1, ("fpa",)),
    "fpa_torch": Part("steps:in_torch", 2, ("fpa",)),
    "quick": Part("runs:quick", 3, folders=(LEVIR,)),
    "accurate": Part("runs:accurate", 2, folders=(LEVIR,), weights=(DINOV2,)),
    "scene": Part("scenes:beside_torch", 2, folders=(LEVIR,), weights=(DINOV2,)),
    "rounding": Part("runs:rounding", 1, folders=(LEVIR,), weights=(DINOV2,)),
    "fpa_whu": Part("runs:fpa_whu", 3, folders=(LEVIR,)),
    "parity": Part("suites:parity", 3, folders=(PARITY,), weights=(DINOV2,)),
    "isnet": Part("steps:in_cdjax", 1, ("isnet",)),
    "isnet_torch": Part("steps:in_torch", 2, ("isnet",)),
    "levir_pspnet": Part("runs:levir_pspnet", 2, folders=(LEVIR,), weights=(RESNET,)),
    "best": Part("runs:best", 7, folders=(LEVIR, CLCD), weights=(DINOV2,)),
    "fpa_eager": Part("steps:in_torch", 0.5, ("fpa", False)),
}
