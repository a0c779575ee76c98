"""Every address here is a server of the test's own, on loopback."""

import dataclasses
import http.server
import os
import shlex
import shutil
import threading
import zipfile
from pathlib import Path

import pytest
import safetensors.numpy
import torch

from cdjax.data.discovery import catalogue
from cdjax.main import main
from cdjax.models.lite_fpn import LiteFPN
from cdjax.models.weights import names, pretrained
from cdjax.models.weights.torch_file import read_tensors
from experiments.bench import torch_fpa
from tests.support import BOX, checked, counts, dataset, write_pairs


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        server, wanted = self.server, self.headers["Range"]
        server.ranges.append(wanted)
        if self.path not in server.files:
            return self.send_error(404)
        content, tag = server.files[self.path], f'"{hash(server.files[self.path])}"'
        start = int(wanted[6:-1]) if wanted and server.resumes and self.headers["If-Range"] == tag else 0
        self.send_response(206 if start else 200)
        if server.says_length:
            self.send_header("Content-Length", len(content) - start)
        self.send_header("ETag", tag)
        self.end_headers()
        self.wfile.write(content[start : server.cut])

    def do_HEAD(self):
        self.server.tokens.append(self.headers["Authorization"])
        content = self.server.files.get(self.path)
        self.send_response(self.server.refusals.pop() if self.server.refusals else 200 if content else 404)
        self.send_header("Content-Length", len(content or b""))
        self.send_header("ETag", f'"{hash(content)}"')
        self.send_header("X-Repo-Commit", "c" * 40)
        self.send_header("Retry-After", 0)
        self.end_headers()

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("CDJAX_CACHE", str(tmp_path / "cache"))
    small = dataclasses.replace(catalogue.find("WHU-CD"), tiles={"train": 3, "val": 1, "test": 1})
    monkeypatch.setattr(catalogue, "ENTRIES", (small, catalogue.find("CDD")))
    content = write_pairs(tmp_path / "source" / "WHU-CD-256", range(5))
    (content / "list").mkdir()
    for split, members in {"train": "012", "val": "3", "test": "4"}.items():
        (content / "list" / f"{split}.txt").write_text("\n".join(members))
    shutil.make_archive(tmp_path / "archive", "zip", content.parent)
    monkeypatch.chdir(tmp_path)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files = {"/WHU-CD-256.zip": (tmp_path / "archive.zip").read_bytes()}
        server.ranges, server.cut, server.resumes = [], None, True
        server.tokens, server.refusals, server.says_length = [], [], True
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def download(server, *flags, pretrained=""):
    mirror = f"--mirror=http://127.0.0.1:{server.server_port}"
    return main(["download", "--config=fpa_whu", mirror, f"--config.model.pretrained={pretrained}", *flags])


def assert_unpacked():
    assert counts(checked("data/WHU-CD-256")) == {
        "train": (3, 3, 3 * BOX),
        "val": (1, 1, BOX),
        "test": (1, 1, BOX),
    }


def test_data_and_weights_arrive_once(server, tmp_path):
    tensors = torch_fpa.backbone().state_dict()
    renamed = {
        name.replace("0.0.", "prefix.", 1) if name[0] == "0" else f"layer{name}": each
        for name, each in tensors.items()
    }
    torch.save(renamed, tmp_path / "weights.pth")
    server.files["/3x3resnet50-imagenet.pth"] = (tmp_path / "weights.pth").read_bytes()
    for _ in range(2):
        assert download(server, pretrained="imagenet") == 0
    assert len(server.ranges) == 2
    assert_unpacked()
    assert [path.name for path in (tmp_path / "cache" / "weights").iterdir()] == ["3x3resnet50-imagenet.pth"]


@pytest.mark.parametrize("resumes", [True, False])
def test_a_broken_transfer_goes_on(server, tmp_path, capsys, resumes):
    server.cut, server.resumes = 5000, resumes
    assert download(server) == 1
    assert "again to resume" in capsys.readouterr().err
    assert not (tmp_path / "data" / "WHU-CD-256").exists()
    server.cut = None
    assert download(server) == 0
    assert server.ranges == [None, "bytes=5000-"]
    assert_unpacked()


def test_without_a_network_it_says_which_files_to_put_where(server, tmp_path, capsys):
    server.shutdown()
    server.server_close()
    assert download(server, pretrained="imagenet") == 1
    errors = capsys.readouterr().err
    assert f"save it as {tmp_path}/data/WHU-CD-256.zip" in errors
    assert f"save it as {tmp_path}/cache/weights/3x3resnet50-imagenet.pth" in errors
    shutil.copy("archive.zip", "data/WHU-CD-256.zip")
    assert download(server) == 0
    assert_unpacked()


def test_a_web_page_is_not_taken_for_the_archive(server, tmp_path, capsys):
    server.files["/WHU-CD-256.zip"] = b"\n<!DOCTYPE html><html>Please sign in</html>"
    assert download(server) == 1
    assert "HTML page" in capsys.readouterr().err
    assert not list((tmp_path / "data").iterdir())


def test_wrong_counts_leave_no_folder(server, tmp_path, capsys):
    with zipfile.ZipFile("archive.zip") as whole, zipfile.ZipFile("short.zip", "w") as short:
        for name in whole.namelist():
            if not name.endswith("label/1.png"):
                short.writestr(name, whole.read(name))
    server.files["/WHU-CD-256.zip"] = (tmp_path / "short.zip").read_bytes()
    assert download(server) == 1
    assert "train has 2 instead of 3" in capsys.readouterr().err
    assert [path.name for path in (tmp_path / "data").iterdir()] == ["WHU-CD-256.zip"]


def test_a_set_without_an_address_names_its_publisher_and_folder(server, tmp_path, capsys):
    assert download(server, "--config.data.root=CDD") == 1
    assert f"(Lebedev et al.) and unpack it so that {tmp_path}/data/CDD holds" in capsys.readouterr().err
    assert server.ranges == []


@pytest.fixture
def hub(server, monkeypatch, tmp_path):
    """The library reads its variables once, on import."""
    monkeypatch.setenv("HF_ENDPOINT", here := f"http://127.0.0.1:{server.server_port}")
    template = here + "/{repo_id}/resolve/{revision}/{filename}"
    settings = {"ENDPOINT": here, "HUGGINGFACE_CO_URL_TEMPLATE": template, "HF_HUB_OFFLINE": False}
    for name, value in (settings | {"HF_HUB_CACHE": str(tmp_path / "hub")}).items():
        monkeypatch.setattr(f"huggingface_hub.constants.{name}", value)
    tensors = read_tensors(pretrained.SOURCES["efficientnet_lite0"].path)
    server.files["/some/lite/resolve/main/model.safetensors"] = safetensors.numpy.save(tensors)
    return server


def download_for_quick(name):
    return main(
        ["download", "--config=quick", "--config.data.root=synthetic:", f"--config.model.pretrained={name}"]
    )


def test_a_model_of_the_hub_arrives_once(hub, tmp_path):
    assert download_for_quick("some/lite") == download_for_quick("hf://some/lite") == 0
    assert len(hub.tokens) == 1
    assert pretrained.locate(LiteFPN(), "hf://some/lite").is_relative_to(tmp_path / "hub")


def test_a_token_a_revision_and_a_busy_hub(hub, monkeypatch):
    monkeypatch.setenv("HF_TOKEN", "secret")
    hub.files["/some/lite/resolve/v2/model.safetensors"] = hub.files.pop(
        "/some/lite/resolve/main/model.safetensors"
    )
    hub.refusals = [429]
    assert download_for_quick("hf://some/lite@v2") == 0
    assert hub.tokens == ["Bearer secret"] * 2


def test_half_a_file_is_not_kept(hub):
    hub.cut, hub.says_length = 1000, False
    assert download_for_quick("some/lite") == 1
    hub.cut = None
    assert download_for_quick("some/lite") == 0


def test_the_cache_of_an_earlier_release_still_counts(hub, tmp_path):
    (tmp_path / "cache/weights").mkdir(parents=True)
    (tmp_path / "cache/weights/some--lite.safetensors").write_bytes(hub.files.popitem()[1])
    assert download_for_quick("some/lite") == 0
    assert hub.tokens == []


def test_imagenet_means_the_hubs_copy_where_there_is_one(hub, monkeypatch):
    source = pretrained.Source(
        names.EFFICIENTNET_LITE, f"{os.environ['HF_ENDPOINT']}/gone.pth", on_hub="some/lite"
    )
    monkeypatch.setitem(pretrained.SOURCES, "efficientnet_lite0", source)
    assert download_for_quick("imagenet") == 0
    assert pretrained.locate(LiteFPN(), "imagenet").parts[-4] == "models--some--lite"


def test_a_name_that_the_hub_lacks(hub, capsys):
    assert download_for_quick("some/other") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "Cannot get some/other from the hub" in line


def test_offline_it_says_which_file_to_put_where(hub, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    assert download_for_quick("some/lite") == 1
    assert f"model.safetensors as {tmp_path}/cache/weights/some--lite.safetensors" in capsys.readouterr().err
    assert hub.ranges == []


@pytest.mark.parametrize("path", ["runs/mistyped", "backbones/resnet.pth", "source/absent"])
def test_a_mistyped_path_is_not_sent_to_the_hub(hub, capsys, path):
    assert download_for_quick(path) == 1
    assert "there is no file" in capsys.readouterr().err
    assert hub.ranges == []


def test_the_next_source_is_tried_and_lists_in_its_form_are_read(server, tmp_path, monkeypatch, capsys):
    here = f"http://127.0.0.1:{server.server_port}"
    entry = dataclasses.replace(
        catalogue.find("WHU-CD"),
        archive=f"{here}/dead/WHU-CD-256.zip",
        other_archives=(f"{here}/WHU-CD.zip",),
    )
    monkeypatch.setattr(
        catalogue,
        "ENTRIES",
        (entry, dataclasses.replace(entry, name="LEVIR-CD", aliases=("levir",), archive=None)),
    )
    shutil.rmtree("source/WHU-CD-256/list")
    server.files = {"/WHU-CD.zip": Path(shutil.make_archive("bare", "zip", "source")).read_bytes()}
    assert main(["download", "--config=fpa_whu", "--config.model.pretrained="]) == 0
    assert "no lists of splits" in capsys.readouterr().err

    lists = {
        "whu/val": "3",
        "whu/test": "4",
        "whu/5%/labeled": "1",
        "whu/5%/unlabeled": "02",
        "levir/val": "0",
    }
    for name, members in lists.items():
        (path := tmp_path / f"data/WHU-CD-256/splits/{name}.txt").parent.mkdir(parents=True, exist_ok=True)
        path.write_text("".join(f"{member}.png\n" for member in members))
    splits = dataset("data/WHU-CD-256", labeled_fraction=0.05).splits
    assert ["".join(pair.name[-1] for pair in pairs) for pairs in splits] == ["1", "02", "3", "4"]


@pytest.mark.parametrize("name", ["a/b--c", "hf://a/b--c", "hf://a/b..c", f"hf://a/{'b' * 200}", "a/b.git"])
def test_a_name_that_the_hub_does_not_allow_is_said_in_a_line(hub, capsys, name):
    assert download_for_quick(name) == 1
    assert name in capsys.readouterr().err
    assert hub.tokens == []


def test_the_hint_to_download_can_be_run_as_it_is(server, capsys):
    assert main(["check", "WHU-CD"]) == 1
    _, *hint = shlex.split(capsys.readouterr().out.split("`")[1])
    assert main([*hint, f"--mirror=http://127.0.0.1:{server.server_port}"]) == 0
    assert main(["check", "WHU-CD"]) == 0
