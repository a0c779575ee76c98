"""Each path that is tuned for a GPU, against the plain one. A CPU can run all but cuDNN's."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import rasterio

import cdjax
from cdjax.models.backbones import dinov2, resnet, swin
from cdjax.models.layers import ConvNorm
from cdjax.models.ops import lowering
from cdjax.models.ops.attention import padded
from cdjax.models.ops.pooling import max_pool
from cdjax.runtime import devices
from cdjax.runtime.costs import kernel_bytes
from tests import support
from tests.inference.support import tiny_model
from tests.support import assert_close, normal

PRECISIONS = [("float32", 1e-4), ("bfloat16", 0.05)]


def assert_as_plain(module, apply, inputs, precision, tolerance):
    """Outputs and all gradients. The plain path is always in float32."""

    def results(target, dtype):
        def run(variables, inputs):
            output, backward = jax.vjp(lambda *both: apply(both[0], both[1].astype(dtype)), variables, inputs)
            return output.astype(jnp.float32), backward(normal(*output.shape, seed=1).astype(dtype))

        with lowering.lowering(target), lowering.true_precision(dtype):
            return jax.tree.leaves(jax.jit(run)(variables, inputs))

    variables = jax.tree.map(lambda leaf: leaf + 0.05 * normal(*leaf.shape), module)
    for tuned, plain in zip(results("gpu", precision), results("accelerator", "float32"), strict=True):
        assert_close(tuned, plain, tolerance)


@pytest.mark.long
@pytest.mark.parametrize(
    ("precision", "tolerance"), [PRECISIONS[0], pytest.param(*PRECISIONS[1], marks=pytest.mark.gpu)]
)
@pytest.mark.parametrize("count", [16, 325])  # A crop of 252 px has 325 tokens, which are padded.
def test_a_block_of_dinov2(count, precision, tolerance):
    block, tokens = dinov2.Block(heads=2), normal(3, 1, count, 128)

    def apply(variables, tokens):
        return block.apply(variables, padded(tokens), count)[..., :count, :]

    assert_as_plain(block.init(jax.random.key(0), padded(tokens), count), apply, tokens, precision, tolerance)


@pytest.mark.long
@pytest.mark.parametrize(("precision", "tolerance"), PRECISIONS)
def test_a_block_of_swin(precision, tolerance):
    block, images = swin.Block(shifted=True), normal(2, 9, 7, 32)
    assert_as_plain(block.init(jax.random.key(0), images), block.apply, images, precision, tolerance)


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
@pytest.mark.parametrize(("size", "stride"), [(3, 2), (5, 1)])
def test_the_first_of_equal_maxima_gets_the_gradient(size, stride, precision):
    images = np.round(normal(2, 2, 9, 8, 3) - 2)  # Below zero, so that zeros for padding would win.

    def run(images):
        output, backward = jax.vjp(lambda each: max_pool(each, size, stride), images.astype(precision))
        weights = np.round(4 * normal(*output.shape, seed=1)).astype(precision)
        return output.astype("float32"), backward(weights)[0].astype("float32")

    def results(target):
        with lowering.lowering(target):
            return jax.device_get(jax.jit(run)(images))

    np.testing.assert_equal(results("gpu"), results("accelerator"))


@pytest.mark.parametrize(("precision", "tolerance"), PRECISIONS)
def test_a_dilated_convolution_with_batch_norm(precision, tolerance):
    layer, images = ConvNorm(8, 3, dilation=2, activation=None), normal(2, 3, 8, 6, 8)

    def apply(params, images):
        return layer.apply(variables | {"params": params}, images, True, mutable="moments")[0]

    variables = layer.init(jax.random.key(0), images, True)
    assert_as_plain(variables["params"], apply, images, precision, tolerance)


def test_a_resnets_gradient_has_none_of_the_forms_that_are_slow_on_a_gpu():
    network, images = resnet.ResNet(output_stride=8), jax.ShapeDtypeStruct((1, 32, 32, 3), "float32")
    variables = jax.eval_shape(network.init, jax.random.key(0), images)

    def loss(variables, images):
        return network.apply(variables, images, True, mutable="moments")[0][-1].sum()

    for target, is_there in [("accelerator", True), ("gpu", False)]:
        with lowering.lowering(target):
            program = jax.jit(jax.grad(loss)).lower(variables, images).as_text()
        assert ("select_and_scatter" in program, "rhs_dilate = [4, 4]" in program) == (is_there, is_there)


@pytest.mark.parametrize(
    ("platform", "capability", "target", "precision"),
    [
        ("cpu", None, "cpu", "float32"),
        ("tpu", None, "accelerator", "bfloat16"),
        ("gpu", "7.5", "accelerator", "float32"),
        ("gpu", "8.0", "gpu", "bfloat16"),
        ("gpu", "10.0", "gpu", "bfloat16"),
        ("gpu", "gfx90a", "accelerator", "bfloat16"),
    ],
)
def test_each_device_gets_its_path_and_precision(monkeypatch, platform, capability, target, precision):
    device = types.SimpleNamespace(platform=platform, compute_capability=capability)
    monkeypatch.setattr(jax, "devices", lambda: [device])
    assert (lowering.target(), lowering.chosen_precision("auto", platform)) == (target, precision)


def test_prediction_is_true_float32_unless_asked_otherwise(tmp_path):
    model, dates = tiny_model(), support.draw_pair(0, 32, 32)[:2]
    with lowering.lowering("gpu"):
        program = jax.jit(model.predictor.probability).lower(model.variables, *(date[None] for date in dates))
    assert {
        "HIGHEST" in line for line in program.as_text().splitlines() if "stablehlo.convolution" in line
    } == {True}

    model.save(tmp_path / "model")
    exact, rounded = (
        cdjax.load(tmp_path).probability(*dates, **keys) for keys in ({}, {"precision": "bfloat16"})
    )
    assert rounded.dtype == np.float32
    assert 0 < np.abs(exact - rounded).max() < 0.02


@pytest.mark.long
def test_compiling_side_by_side_trains_the_same_model(scenes, tmp_path, monkeypatch):
    losses = []
    for side_by_side in (False, True):
        monkeypatch.setattr(devices, "compiles_side_by_side", lambda answer=side_by_side: answer)
        support.train(scenes, tmp_path / str(side_by_side), train__steps=6, train__labels_alone_share=0.5)
        losses.append([loss for _, loss in support.losses(tmp_path / str(side_by_side))])
    np.testing.assert_allclose(*losses, rtol=0 if jax.default_backend() == "cpu" else 0.05)


def test_kernels_are_counted_by_what_they_read_and_write():
    program = """
%inner (p: f32[99]) -> f32[99] {
  ROOT %unseen = f32[99]{0} copy(%p)
}
ENTRY %main {
  %x = bf16[2,8]{1,0} parameter(0)
  %sum = (f32[8]{0}, pred[2]{0}) fusion(%x, %x), kind=kInput, calls=%inner
  %part = f32[8]{0} get-tuple-element(%sum), index=0
  ROOT %conv = (bf16[4]{0}, u8[4096]{0}) custom-call(%part, /*index=1*/%x), custom_call_target="c"
}"""
    assert kernel_bytes(program) == {"%sum": 32 + 34, "%conv": 32 + 32 + 8}


@pytest.mark.gpu
def test_a_stopped_run_goes_on_and_its_map_is_the_cpus(scenes, tmp_path, monkeypatch):
    steps = 30 if jax.devices()[0].platform == "cpu" else 300  # A GPU must not end before it is stopped.
    flags = support.tiny_flags(scenes, tmp_path, train__steps=steps, model__name="lite_fpn")
    process = support.start_cdjax(*flags)
    support.wait_for_step(5, process, tmp_path)
    process.terminate()
    assert "saved step" in process.communicate()[1]
    assert "Resuming from step" in support.run_cdjax(*flags)[1]
    assert [step for step, _ in support.losses(tmp_path)] == list(range(1, steps + 1))

    dates = scenes / "test/A/0.png", scenes / "test/B/0.png"
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    support.run_cdjax(
        "predict", tmp_path, *dates, f"--out={tmp_path}/m.tif", f"--probability={tmp_path}/p.tif"
    )
    with rasterio.open(tmp_path / "p.tif") as on_cpu:
        np.testing.assert_allclose(cdjax.load(tmp_path).probability(*dates), on_cpu.read(1), atol=1e-3)
