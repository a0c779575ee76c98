"""How soon `cdjax label` asks its first question about a large scene, and how soon the map follows an answer.

python -m experiments.page_timing LEVIR-50 [--side=10000] [--screenshot=page.png]

It needs Linux, Chromium and Playwright. A simulated user answers by the true labels.
"""

import argparse
import math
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

_ANSWERS, _SECONDS_TO_THINK = 40, 2
_ALONE = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]


def wait_for_map(page: Page, answers: int) -> None:
    page.wait_for_function(
        """(text) => document.querySelector("#progress").textContent == text
            && document.body.ariaBusy == "false" && [...document.images].every((each) => each.complete)""",
        arg=f"Answers: {answers}",
        timeout=600_000,
    )


def answer(page: Page, scenes: list[Pixels], side: int, count: int) -> float:
    """Gives that answer, and returns the seconds until the map and the next question are drawn."""
    question, size = page.request.get(f"{page.url}state").json()["question"], len(scenes[0].label)
    (down, row), (across, column) = divmod(question["row"], size), divmod(question["column"], size)
    truth = scenes[(down * math.ceil(side / size) + across) % len(scenes)].label[row, column]
    time.sleep(_SECONDS_TO_THINK)
    started = time.perf_counter()
    page.keyboard.press("y" if truth == 1 else "n")
    wait_for_map(page, count)
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--side", type=int, default=10_000)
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
                page.goto(re.search(r"http://\S+", server.stdout.readline())[0])
                wait_for_map(page, 0)
                print(f"The first question: {time.perf_counter() - started:.0f} s")
                delays = [answer(page, scenes, flags.side, count + 1) for count in range(_ANSWERS)]
                print(f"An answer: {np.median(delays):.2f} s at the median, {max(delays):.2f} s at most")
                print(re.search("VmHWM.*", Path(f"/proc/{server.pid}/status").read_text())[0])
                if flags.screenshot:
                    page.screenshot(path=flags.screenshot)
            finally:
                server.terminate()


if __name__ == "__main__":
    main()
