"""cdjax as a library: arrays, batches, scores, callbacks, and methods and networks of the user's own."""

import dataclasses
import importlib.metadata
import json
import shutil

import jax.numpy as jnp
import numpy as np
import pytest

import cdjax
from cdjax import extend, testing
from cdjax.main import main
from cdjax.methods import METHODS, plugins
from cdjax.models import NETWORKS
from cdjax.runtime.errors import UserError
from cdjax.training.log import read_log
from tests import support
from tests.inference.support import assert_export_agrees
from tests.tiny import Tiny

EXAMPLE = support.REPOSITORY / "examples/plugin"
ARRAYS = {
    split: [(*pair[:2], pair[2] > 0) for pair in (support.draw_pair([seed, index]) for index in range(count))]
    for seed, (split, count) in enumerate({"train": 10, "val": 3, "test": 3}.items())
}


def tiny(**keys):
    return cdjax.load_config(
        support.TINY_CONFIG, {key.replace("__", "."): value for key, value in keys.items()}
    )


@pytest.fixture(autouse=True)
def _registries():
    kept = [(each, dict(each)) for each in (METHODS, NETWORKS)]
    yield
    for registry, members in kept:
        registry.clear()
        registry.update(members)


@pytest.mark.long
def test_arrays_give_the_model_and_the_scores_of_their_files(scenes, tmp_path, capsys):
    lines = []
    of_files = cdjax.train(tiny(), tmp_path / "files", data=scenes)
    of_arrays = cdjax.train(tiny(data__workers=1), tmp_path / "arrays", data=ARRAYS, callbacks=[lines.append])
    one, other = (
        (tmp_path / each / "model/weights.safetensors").read_bytes() for each in ("files", "arrays")
    )
    assert one == other and of_files["test"] == of_arrays["test"]
    assert lines == read_log(tmp_path / "arrays/metrics.jsonl")

    assert main(["evaluate", str(tmp_path / "files"), f"--data={scenes}"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (
        cdjax.evaluate(tmp_path / "files", scenes) == cdjax.evaluate(tmp_path / "arrays", ARRAYS) == printed
    )
    assert cdjax.evaluate(tmp_path / "arrays", ARRAYS["test"])["iou"] == of_files["test"]["iou"]

    assert cdjax.train(tiny(), tmp_path / "arrays", data=ARRAYS) == of_arrays
    with pytest.raises(UserError, match="test pairs differ"):
        cdjax.train(tiny(), tmp_path / "arrays", data=ARRAYS | {"test": ARRAYS["val"][:2]})


def test_batches_are_those_of_the_files_and_of_unlabelled_arrays(scenes):
    config = tiny(train__steps=3)
    of_files = list(cdjax.batches(config, data=scenes))
    np.testing.assert_equal(list(cdjax.batches(config, data=ARRAYS)), of_files)
    assert [batch["labeled"]["before"].shape for batch in of_files] == [(4, 32, 32, 3)] * 3
    bright = np.full((64, 64, 3), 250, np.uint8)
    config = tiny(data__labeled_fraction=1.0, data__min_scale=1.0)
    batch = next(cdjax.batches(config, data=[*ARRAYS["train"], (bright, bright), (bright, bright, None)]))
    assert (batch["unlabeled"]["weak"]["before"] == 250).all()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "holds no pair"),
        (iter(ARRAYS["train"]), "Give a sequence"),
        ({"training": ARRAYS["train"]}, "Did you mean 'train'"),
        ([{"image": 1, "mask": 2}], "no tuple"),
        ([np.zeros((2, 3, 40, 40))], r"\(height, width, bands\)"),
        ([(*ARRAYS["val"][0][:2], np.zeros((4, 4)))], "all of one size"),
    ],
)
def test_arrays_in_a_wrong_form_get_a_line(data, message):
    with pytest.raises(UserError, match=message):
        cdjax.batches(tiny(), data=data)


@pytest.fixture
def installed(monkeypatch, tmp_path):
    """The example as pip leaves it, beside a broken plug-in."""
    (folder := tmp_path / "site/cdjax_example-1.0.dist-info").mkdir(parents=True)
    (folder / "METADATA").write_text("Name: cdjax-example\nVersion: 1.0\n")
    entries = "[cdjax.methods]\nentropy = cdjax_example:Entropy\nbroken = absent:Method\n"
    (folder / "entry_points.txt").write_text(f"{entries}[cdjax.networks]\nshallow = cdjax_example:Shallow\n")
    shutil.copy(EXAMPLE / "cdjax_example.py", folder.parent)
    monkeypatch.syspath_prepend(folder.parent)
    importlib.metadata.MetadataPathFinder().invalidate_caches()
    plugins.load_installed.cache_clear()


@pytest.mark.long
def test_an_installed_plug_in_sweeps_exports_and_is_named_once_gone(installed, scenes, tmp_path, capsys):
    keys = f'method.name = "entropy", model.name = "shallow", model.shallow.width = 6, data.root = "{scenes}"'
    text = f'title = "t"\nconfig = "{support.TINY_CONFIG}"\nseeds = [0]\ndata.d = {{}}\n'
    text += f"rows.r.keys = {{{keys}}}"
    (tmp_path / "own.toml").write_text(text)
    assert main(["sweep", str(tmp_path / "own.toml"), f"--workdir={tmp_path / 'sweep'}"]) == 0
    assert "'broken' (absent:Method) cannot be loaded" in capsys.readouterr().err
    (results,) = tmp_path.glob("sweep/**/results.json")
    assert json.loads(results.read_text())["test"]["iou"] > 0.6
    assert_export_agrees(cdjax.load(results.parent)._models[0], tmp_path)
    del NETWORKS["shallow"]
    with pytest.raises(UserError, match="Install the package cdjax-example"):
        cdjax.load(results.parent)


class Stacked(Tiny):
    widths: "tuple[int, ...]" = (1, 2)
    gain: "float" = 1
    limit: "int | None" = None


def test_options_of_every_kind_are_set_stored_and_resumed(scenes, tmp_path):
    cdjax.register_network("stacked", Stacked)
    options = {"model__stacked__widths": "3,4", "model__stacked__gain": "0.5", "model__stacked__limit": "7"}
    config = tiny(model__name="stacked", train__steps=2, **options)
    assert cdjax.train(config, tmp_path, data=scenes) == cdjax.train(config, tmp_path, data=scenes)
    assert cdjax.load(tmp_path)._models[0].predictor.network == Stacked(4, (3, 4), 0.5, 7)
    del NETWORKS["stacked"]
    with pytest.raises(UserError, match=r"register_network.*test_library\.Stacked"):
        cdjax.load(tmp_path)


class Undecorated(extend.Method):
    weight: float = 1.0


class WithCode(Tiny):
    activation: object = jnp.tanh


@pytest.mark.parametrize(
    ("register", "name", "kind", "message"),
    [
        ("register_method", "fpa", METHODS["rcr"], "is taken"),
        ("register_network", "name", Tiny, "is taken"),
        ("register_network", "my.net", Tiny, "letters, digits"),
        ("register_network", "mine", Tiny(), "class itself"),
        ("register_network", "mine", WithCode, "activation of mine cannot be stored"),
        ("register_method", "mine", Undecorated, "dataclass"),
    ],
)
def test_what_cannot_work_is_refused_at_once(register, name, kind, message):
    with pytest.raises(UserError, match=message):
        getattr(cdjax, register)(name, kind)


@dataclasses.dataclass(frozen=True)
class Faulty(extend.Method):
    fault: str = ""
    views = ("weak",)

    def loss(self, student, state, batch, clock):
        (weak,) = student.train(batch.views["weak"])
        change = weak.output.probability
        loss = {"devices": change.mean() ** 2, "finite": change.sum() / batch.valid.sum()}
        state = change if self.fault == "shapes" else ()
        return extend.LossOutput(
            loss.get(self.fault, extend.masked_mean(change, batch.valid)), {}, (weak,), state=state
        )


@pytest.mark.parametrize("fault", ["devices", "finite", "shapes"])
def test_the_contract_of_methods_finds_a_fault(fault):
    with pytest.raises(AssertionError, match=fault):
        testing.check_method(Faulty(fault))


@pytest.mark.long
@pytest.mark.parametrize("name", ["supervised", "self_training", "prior_guided"])
def test_the_contract_of_methods_passes_ours(name):
    testing.check_method(METHODS[name]())


def test_the_contract_of_networks_finds_a_wrong_claim():
    with pytest.raises(AssertionError, match=r"classifier\.bias"):
        testing.check_network(Tiny(), unused=["classifier"])
