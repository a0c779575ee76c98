"""Each writing command is stopped, and made to fail, at random points."""

import dataclasses
import errno
import os
import random
import shutil
import signal
import sys
from pathlib import Path

import pytest

from cdjax.data.discovery import catalogue
from cdjax.main import main
from tests import support
from tests.support import REPOSITORY, listing

PREDICT = "predict model site/before.tif site/after.tif --out=m.tif --probability=p.tif --preview=m.jpg"
COMMANDS = {
    "predict": f"{PREDICT} --polygons=m.gpkg",
    "predict folders": "predict model data/test/A data/test/B --out=maps --polygons=maps",
    "evaluate": "evaluate model --data=data --per-pair=pairs.csv --curve=curve.csv --errors=errors",
    "suggest": "suggest site --count=3 --tile-size=64 --out=next.txt --out=next.html",
    "suggest a worksheet": "suggest site --count=3 --tile-size=64 --out=site/round1.gpkg",
    "table": f"table {REPOSITORY}/experiments/results/brief.jsonl --csv=t.csv --latex=t.tex",
    "priors": "priors data/test --out=priors",
    "download": "download --config=fpa_whu --config.model.pretrained= --config.data.root=new/WHU-CD-256",
    "train": "train "
    + " ".join(support.tiny_flags("data", "run", train__steps=6, method__name="supervised")),
    "prepare": "prepare data --out=prepared",
    "export": "export model --out=m.onnx",
    "import": "import best.pth --out=imported",
    "style": "style data --out=style --steps=1 --crop-size=32 --width=2 --blocks=1",
}
SLOW = ("train", "prepare", "export", "import", "style")
RESUMED = {"train": "run", "priors": "priors", "style": "style"}
"""These keep what they have finished, in that folder."""
NEW = {
    "suggest a worksheet": "site/round1.gpkg",
    "prepare": "prepared",
    "download": "new/WHU-CD-256",
    **RESUMED,
}
"""What a command does not make twice."""


class Saboteur:
    """Counts what the process does to files in a folder, and strikes at one of those events."""

    folder, left, strike = None, 0, None

    def __call__(self, event, arguments):
        is_write = event in ("os.mkdir", "os.rename", "os.link") or (
            event == "open" and arguments[2] & os.O_CREAT
        )
        if not self.folder or not (
            is_write or (event in ("os.rmdir", "shutil.rmtree") and self.strike != "fail")
        ):
            return
        if not isinstance(arguments[0], int) and Path(os.fsdecode(arguments[0])).absolute().is_relative_to(
            self.folder
        ):
            self.left -= 1
            if self.left == 0 and self.strike == "fail":
                raise OSError(errno.ENOSPC, "No space left on device")
            if self.left == 0:
                os.kill(os.getpid(), self.strike)

    def run(self, command, at, strike):
        self.folder, self.left, self.strike = Path.cwd(), at, strike
        try:
            return main(command.split())
        finally:
            self.folder = None


@pytest.fixture(scope="module")
def saboteur():
    sys.addaudithook(hook := Saboteur())
    return hook


def sizes(files):
    """A GeoPackage holds the time of its making, so the bytes may differ."""
    return {path: content and len(content) for path, content in files.items()}


def remove(name):
    shutil.rmtree(name, ignore_errors=True)
    Path(name).unlink(missing_ok=True)


@pytest.mark.long
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in COMMANDS]
)
def test_earlier_files_stay_whole_and_nothing_is_left(site, scenes, saboteur, monkeypatch, request, name):
    shutil.copytree(scenes, "data")
    if name == "download":
        entry = dataclasses.replace(catalogue.find("WHU-CD"), tiles={"train": 10, "val": 3, "test": 3})
        monkeypatch.setattr(catalogue, "ENTRIES", (entry,))
        shutil.make_archive("new/WHU-CD-256", "zip", "data")
    if name == "import":
        from tests.inference.exchange.test_importing import save_as_authors

        save_as_authors(request.getfixturevalue("cases").weights("fc_ef"), "best.pth")
    command, lots = COMMANDS[name], random.Random(name)
    assert saboteur.run(command, 0, "fail") == 0
    events, outcomes, complete = -saboteur.left, set(), listing(site.parent)
    for strike in ["fail", signal.SIGTERM, "fail", signal.SIGINT] * (1 if name in SLOW else 3):
        for made in (NEW.get(name, "none"), "site/suggested.json"):
            remove(made)
        earlier = listing(site.parent)
        status = saboteur.run(command, lots.randint(1, events), strike)
        now = listing(site.parent)
        outcomes.add(status)
        assert status in ((0, 1) if strike == "fail" else (0, 128 + strike))
        assert not [path for path in now if path.name.startswith(".partial")]
        if name in RESUMED:
            assert now.items() >= earlier.items()
            assert main(command.split()) == 0
        elif status == 1:
            assert now == earlier
        else:  # A signal waits while the files are put in place, so all are new or none is.
            assert now == earlier or sizes(now) == sizes(complete)
    assert outcomes - {0}
