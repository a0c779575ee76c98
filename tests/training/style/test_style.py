"""`cdjax style`, and what SDFPNet does with its generators."""

import shutil

import jax
import numpy as np
import PIL.Image
import pytest

import cdjax
from cdjax.config.schema import to_settings
from cdjax.main import main
from cdjax.models.cut import Generator
from cdjax.models.network import Normalization
from cdjax.models.weights.generators import load_generators
from cdjax.training import style
from cdjax.training.planning import open_inputs
from cdjax.training.starting import prepare_start
from cdjax.training.style import Gan, Samples
from tests import support

TINY = ["--steps=4", "--crop-size=32", "--width=2", "--blocks=1"]


@pytest.fixture(scope="module")
def trained(scenes, tmp_path_factory):
    folder = tmp_path_factory.mktemp("style")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(style, "_CHECKPOINT_EVERY", 2)
        assert main(["style", str(scenes), f"--out={folder}", *TINY]) == 0
    return folder


def start(scenes, **overrides):
    keys = {"data.root": scenes, "model.name": "dfpnet", **overrides}
    settings = to_settings(cdjax.load_config("sdfpnet_cdd", keys))
    return prepare_start(settings, open_inputs(settings, None, None))


@pytest.mark.slow
def test_each_direction_learns_its_own_generator_and_resumes_exactly(trained, scenes, tmp_path):
    params = load_generators(trained).params
    assert (params["to_before"]["stem"]["kernel"] != params["to_after"]["stem"]["kernel"]).any()
    assert PIL.Image.open(trained / "preview.png").size == (4 * 32, 3 * 32)
    resumed = shutil.copytree(trained, tmp_path / "again", ignore=shutil.ignore_patterns("generators.*", "4"))
    assert main(["style", str(scenes), f"--out={resumed}", *TINY]) == 0
    np.testing.assert_equal(load_generators(resumed).params, params)


@pytest.mark.slow
def test_a_run_takes_the_generator_that_it_needs(trained, scenes):
    settings, dataset, learnt = start(scenes, **{"model.dfpnet.style": "cut", "model.generators": trained})
    assert (settings.network.generator_width, settings.network.generator_blocks) == (2, 1)
    assert dataset.bands.mean == dataset.bands.std == (127.5,) * 3
    np.testing.assert_equal(learnt["params"], {"to_before": load_generators(trained).params["to_before"]})


@pytest.mark.slow
def test_neither_player_helps_the_other():
    gan = Gan(Generator(2, 1), Normalization((0,) * 3, (1,) * 3), steps=1)
    params, samples = (
        gan.initial_state(0).params,
        Samples(*jax.numpy.asarray(support.normal(3, 1, 32, 32, 3))),
    )

    def gradients(params):
        def of(name):
            return jax.grad(lambda params: gan.loss(params, samples, jax.random.key(0))[1][name])(params)

        return {name: of(name) for name in ("generator", "discriminator")}

    for name, gradient in jax.jit(gradients)(params).items():
        assert {part for part in gradient if any(each.any() for each in jax.tree.leaves(gradient[part]))} == {
            name
        }


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model.dfpnet.style": "cut"}, "Train them with `cdjax style"),
        ({"model.generators": "style"}, "would have no effect"),
        ({"model.dfpnet.style": "cut", "model.generators": "nowhere"}, "holds no generators.json"),
        ({"model.pretrained": "resnet.pth"}, "has no pretrained backbone"),
    ],
)
def test_weights_that_do_not_suit_the_network_are_refused(scenes, keys, message):
    with pytest.raises(cdjax.UserError, match=message):
        start(scenes, **keys)
