"""How soon `cdjax label` asks its first question about a large scene, and how soon the map follows an answer.

python -m experiments.page_timing LEVIR-50 [--side=10000] [--screenshot=page.png]

It needs Linux, Chromium and Playwright. A simulated user answers by the true labels.
The server's CPU seconds are what one idle core would take, whatever else the machine does.
"""

import argparse
import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from playwright.sync_api import Page, sync_playwright

from cdjax.imagery.pairs import Pixels
from experiments.map_scaling import read_scenes, write_mosaic

_SECONDS_TO_THINK = 2
_ALONE = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]


def wait_for_map(page: Page, answers: int) -> None:
    page.wait_for_function(
        """(count) => document.querySelector("#progress")?.textContent.match(/\\d+/)?.[0] == count
            && document.body.ariaBusy == "false" && [...document.images].every((each) => each.complete)""",
        arg=answers,
        timeout=600_000,
    )


def clocks(pid: int) -> np.ndarray:
    """Returns the seconds of the clock, and of that process's CPU."""
    ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return np.array([time.perf_counter(), sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")])


def answer(page: Page, pid: int, scenes: list[Pixels], side: int, count: int) -> np.ndarray:
    """Gives that answer, and returns the seconds until the map and the next question are drawn."""
    question, size = page.request.get(f"{page.url}state").json()["question"], len(scenes[0].label)
    (down, row), (across, column) = divmod(question["row"], size), divmod(question["column"], size)
    truth = scenes[(down * math.ceil(side / size) + across) % len(scenes)].label[row, column]
    asked = clocks(pid)
    # On a busy machine, the server is given up to five times as long to get its share of the CPU.
    while (passed := clocks(pid) - asked).min() < _SECONDS_TO_THINK and passed[0] < 5 * _SECONDS_TO_THINK:
        time.sleep(0.05)
    started = clocks(pid)
    page.keyboard.press("y" if truth == 1 else "n")
    wait_for_map(page, count)
    return clocks(pid) - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--side", type=int, default=10_000)
    parser.add_argument("--answers", type=int, default=40)
    parser.add_argument("--screenshot", type=Path)
    flags = parser.parse_args()
    scenes = read_scenes(flags.data)
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        (site := Path(scratch, "site")).mkdir()
        write_mosaic(site, scenes, flags.side, flags.side)
        page = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=_ALONE).new_page()
        command = [sys.executable, "-m", "cdjax.main", "label", site, "--no-browser"]
        started = time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                page.goto(re.search(r"http://\S+", server.stdout.readline())[0], wait_until="commit")
                wait_for_map(page, 0)
                first = clocks(server.pid) - (started, 0)
                delays = [answer(page, server.pid, scenes, flags.side, n + 1) for n in range(flags.answers)]
                print("Seconds of the clock, and of the server's CPU")
                print(f"The first question: {first.round()}")
                print(f"An answer: {np.median(delays, 0).round(2)}, at most {np.max(delays, 0).round(2)}")
                print(re.search("VmHWM.*", Path(f"/proc/{server.pid}/status").read_text())[0])
                if flags.screenshot:
                    page.screenshot(path=flags.screenshot)
            finally:
                server.terminate()


if __name__ == "__main__":
    main()
