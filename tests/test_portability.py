"""cdjax uses nothing that Windows lacks. This only simulates Windows, by taking those names away."""

import os
import re
import signal

from cdjax.main import main
from tests.inference.support import brightening_model
from tests.support import REPOSITORY, draw_pair, save_raster

SIGNALS = "SIGHUP SIGPIPE SIGKILL SIGQUIT SIGUSR1 SIGUSR2 SIGALRM SIGCHLD pthread_sigmask"
OF_OS = "sched_getaffinity fork getuid killpg setsid uname sysconf statvfs getloadavg pread"
MODULES = "fcntl resource pwd grp termios"


def test_no_module_names_it_without_asking_whether_it_exists():
    signals, of_os, modules = (names.replace(" ", "|") for names in (SIGNALS, OF_OS, MODULES))
    posix = re.compile(rf"\b(signal\.({signals})|os\.({of_os})|(import|from) ({modules}))\b")
    found = [
        f"{path.name}: {line.strip()}"
        for path in (REPOSITORY / "cdjax").rglob("*.py")
        for line in path.read_text(encoding="utf-8").splitlines()
        if posix.search(line) and "hasattr" not in line
    ]
    assert not found


def test_a_map_is_made_and_replaced_without_it(tmp_path, monkeypatch):
    def link(*paths, **options):
        raise NotImplementedError("link: follow_symlinks unavailable on this platform")

    brightening_model().save(tmp_path / "model")
    for name, image in zip(("a.tif", "b.tif"), draw_pair(0), strict=False):
        save_raster(tmp_path / name, image)
    for module, names in ((signal, SIGNALS), (os, OF_OS)):
        for name in names.split():
            monkeypatch.delattr(module, name, raising=False)
    monkeypatch.setattr(os, "link", link)
    monkeypatch.chdir(tmp_path)
    command = ["predict", "model", "a.tif", "b.tif", "--out=m.tif", "--polygons=m.gpkg"]
    assert main(command) == main(command) == 0
