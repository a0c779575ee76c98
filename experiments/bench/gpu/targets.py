"""The targets for one H100 or H200, and the table that sets a benchmark's results beside them."""

import operator
from collections.abc import Callable
from typing import NamedTuple

from experiments.bench.gpu.parts import PARTS
from experiments.bench.gpu.results import Figures, Results


class Target(NamedTuple):
    title: str
    value: Callable[[Figures], float]
    """It takes all figures, named `PART.FIGURE`."""
    must: float
    aim: float | None = None
    is_a_ceiling: bool = False

    def verdict(self, value: float) -> str:
        def meets(bound: float | None) -> bool:
            return bound is not None and (value <= bound if self.is_a_ceiling else value >= bound)

        return "aim met" if meets(self.aim) else "met" if meets(self.must) else "MISSED"


def _at_most(title: str, name: str, must: float, aim: float | None = None) -> Target:
    return Target(title, operator.itemgetter(name), must, aim, is_a_ceiling=True)


def _ratio(title: str, above: str, below: str, must: float, aim: float) -> Target:
    return Target(title, lambda figures: figures[above] / figures[below], must, aim)


def _gap(title: str, one: str, other: str, must: float) -> Target:
    return Target(title, lambda figures: abs(figures[one] - figures[other]), must, is_a_ceiling=True)


_TESTS = [
    _at_most("Failed tests of the tuned paths", "tests.failed", 0),
    _at_most("Failed parity tests", "parity.failed", 0),
]
TARGETS = [
    *_TESTS,
    _ratio("The `dpt` step: speed against PyTorch at its best", "dpt_torch.ms", "dpt.ms", 1.0, 1.4),
    _ratio("The FPA step, likewise", "fpa_torch.ms", "fpa.ms", 1.6, 2.2),
    _ratio("ISNet's step, likewise", "isnet_torch.ms", "isnet.ms", 1.0, 1.5),
    _at_most("`quick`, with empty caches, s", "quick.cold_whole_s", 120, 45),
    _at_most("`quick`, repeated in a new workdir, s", "quick.again_whole_s", 45, 15),
    _at_most("`accurate`, to the first step, s", "accurate.first_step_s", 90, 40),
    _at_most("`fpa_whu`, to the first step, s", "fpa_whu.first_step_s", 90, 40),
    _ratio("`fpa_whu` from PNG files: speed against its bare step", "fpa.ms", "fpa_whu.step_ms", 0.9, 0.97),
    _ratio("`predict` with `accurate`: speed against a PyTorch loop", "scene.torch_s", "scene.again_s", 2, 5),
    _gap("Test IoU, bfloat16 from float32", "rounding.bfloat16_iou", "rounding.float32_iou", 0.2),
    Target("`best`: IoU on LEVIR-50 at 5%", operator.itemgetter("best.levir_iou"), 80.5, 84),
    Target("`best`: IoU on CL-CD at 10%", operator.itemgetter("best.clcd_iou"), 57, 65),
    _at_most("`best` on LEVIR-50, after compiling, beside the other, s", "best.levir_after_compiling_s", 300),
    _at_most("`best` on CL-CD, likewise", "best.clcd_after_compiling_s", 300),
    *(
        _gap(
            f"`levir_pspnet`, {row}: IoU from a CPU's",
            f"levir_pspnet.{row}_iou",
            f"levir_pspnet.{row}_cpu_iou",
            3,
        )
        for row in ("supervised", "fpa")
    ),
]


def report(results: Results, rehearses: bool) -> str:
    """Returns a table in Markdown. A rehearsal's has no figure, so that none can be quoted as a GPU's."""
    figures = {f"{part}.{name}": value for part in PARTS for name, value in results.figures(part).items()}
    rows = [("", "Found", "Must", "Aim", "Verdict"), ("---",) * 5]
    for target in TARGETS:
        try:
            value = target.value(figures)
            found, verdict = f"{value:.4g}", target.verdict(value)
            if rehearses:
                found, verdict = "", "FAILED" if target in _TESTS and value else "rehearsed"
        except (KeyError, ZeroDivisionError):
            found, verdict = "", "not run"
        must = f"{'at most' if target.is_a_ceiling else 'at least'} {target.must:g}"
        rows.append((target.title, found, must, "" if target.aim is None else f"{target.aim:g}", verdict))
    heading = ", ".join(f"{name}: {value}" for name, value in results.key.items())
    return "\n".join(["", heading, "", *(f"| {' | '.join(row)} |" for row in rows), ""])
