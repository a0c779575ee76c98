"""Times several ways to do one thing, in turns, and prints them as a table."""

import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

from cdjax.runtime.costs import Costs


class Contender(NamedTuple):
    run: Callable[[], object]
    """Returns once the device has finished."""
    costs: Costs | None = None


class Line(NamedTuple):
    work: str
    contender: str
    seconds: float
    speed: float


def seconds_of(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def race(title: str, makers: dict[str, Callable[[], Contender]], repeats: int, peak: float = 0) -> list[Line]:
    """The first is the baseline. Taking turns spreads the machine's noise over all of them."""
    contenders, first_call = {}, {}
    for name, make in makers.items():
        started = time.perf_counter()
        contenders[name] = make()
        contenders[name].run()
        first_call[name] = time.perf_counter() - started
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(repeats):
        for name, contender in contenders.items():
            seconds[name].append(seconds_of(contender.run))

    print(f"\n## {title}\n")
    print(
        "| | Seconds (range) | Speed | To the first result, s | GFLOP | GB accessed | GB held | Of the peak |"
    )
    print("| --- " * 8 + "|")
    baseline, lines = statistics.median(next(iter(seconds.values()))), []
    for name, times in seconds.items():
        median, counted = statistics.median(times), " | | |"
        if (costs := contenders[name].costs) and costs.operations:
            counts = (costs.operations, costs.bytes_accessed, costs.memory)
            counted = (
                "".join(f"{each / 1e9:.1f} | " for each in counts) + f"{costs.operations / median / peak:.0%}"
            )
        timed = f"{median:.3g} ({min(times):.3g} to {max(times):.3g}) | {baseline / median:.2f}x"
        print(f"| {name} | {timed} | {first_call[name]:.0f} | {counted} |", flush=True)
        lines.append(Line(title, name, median, baseline / median))
    return lines


def summarize(machine: str, lines: list[Line]) -> None:
    print(
        f"\n## To paste into a report\n\n{machine}\n\n| Work | Contender | Seconds | Speed |\n"
        + "| --- " * 4
        + "|"
    )
    for line in lines:
        print("| {} | {} | {:.3g} | {:.2f}x |".format(*line))
