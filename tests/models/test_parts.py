"""The parts that no parity case covers, against slow and obvious versions."""

import itertools

import jax
import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.special import erf, expit, softmax
from torch.nn import functional

from cdjax.methods.model import Model
from cdjax.models import attention
from cdjax.models.backbones.swin import WindowAttention
from cdjax.models.fully_convolutional import FCEarlyFusion
from cdjax.models.mafnet import AsymmetricNonLocal, ChainedPooling, _distance
from cdjax.models.network import Output, Term
from cdjax.models.sdfpnet import transfer_colors
from cdjax.models.semask import ChangeGuidance, FlowAlignment, exchange_even_channels
from tests.models.support import applied, linear, linear_and_norm
from tests.support import assert_close, in_torch, normal


def eca(params, x):
    return x * expit(np.correlate(x.mean(0), params["kernel"][:, 0], "same"))


def se(params, x):
    return x * expit(linear(params["excite"], np.maximum(linear(params["squeeze"], x.mean(0)), 0)))


def cam(params, x):
    energy = x.T @ x
    return x + params["gamma"] * (softmax(energy.max(1, keepdims=True) - energy, axis=1) @ x.T).T


def sse(params, x):
    return x * expit(linear(params["gate"], x))


def pam(params, x):
    query, key, value = (linear(params[name], x) for name in ("query", "key", "value"))
    return x + params["gamma"] * softmax(query @ key.T, axis=1) @ value


def da(params, x):
    value, gather, deal = (linear(params[name], x) for name in ("value", "gather", "deal"))
    return x + linear(params["output"], softmax(deal, axis=1) @ softmax(gather, axis=0).T @ value)


@pytest.mark.parametrize("plain", [eca, se, cam, sse, pam, da], ids=lambda each: each.__name__)
def test_attention_blocks(plain):
    images = normal(2, 3, 4, 64) / 3
    output, variables = applied((attention.BY_CHANNEL | attention.BY_PLACE)[plain.__name__](), images)
    expected = [plain(variables["params"], image.reshape(12, 64)).reshape(image.shape) for image in images]
    assert_close(output, expected, 1e-5)


def test_asymmetric_attention_asks_110_anchors():
    asking, answering = normal(1, 3, 4, 8), normal(1, 9, 11, 6, seed=1)
    output, variables = applied(AsymmetricNonLocal(5), asking, answering, train=False)

    def anchors(images):
        means = [in_torch(torch.nn.AdaptiveAvgPool2d(cells), images) for cells in (1, 3, 6, 8)]
        return np.concatenate([each.reshape(-1, 256) for each in means])

    queries = np.maximum(linear_and_norm(variables, "query", asking), 0)
    keys = anchors(np.maximum(linear_and_norm(variables, "key", answering), 0))
    context = softmax(queries @ keys.T / 16, axis=-1) @ anchors(
        linear(variables["params"]["value"], answering)
    )
    joined = np.concatenate([linear(variables["params"]["output"], context), asking], axis=-1)
    assert len(keys) == 110
    assert_close(output, linear_and_norm(variables, "fuse", joined), 1e-5)


def test_chained_pooling_sums_its_links():
    links = [normal(1, 9, 12, 3)]
    output, variables = applied(ChainedPooling(), links[0])
    for params in variables["params"].values():
        links.append(linear(params, ndimage.maximum_filter(links[-1], (1, 5, 5, 1), mode="nearest")))
    assert_close(output, sum(links), 1e-5)


def test_the_distance_is_measured_at_half_size():
    def plain(difference):
        halved = functional.interpolate(difference, (6, 8), mode="bilinear")
        return functional.interpolate(halved.norm(dim=1, keepdim=True) / 3, (12, 16), mode="bilinear")

    difference = normal(2, 3, 4, 9)
    assert_close(_distance(difference, (12, 16)), in_torch(plain, difference), 1e-5)


@pytest.mark.parametrize(("height", "width"), [(5, 16), (9, 10)])
def test_shifted_windows_of_any_size(height, width):
    """Without the roll: the windows start 3 px in, along each axis that has more than one."""
    image = normal(height, width, 64)
    output, variables = applied(WindowAttention(shifted=True), image[None])
    params, padded = variables["params"], np.pad(image, [(0, -height % 7), (0, -width % 7), (0, 0)])
    query, key, value = linear(params["qkv"], padded).reshape(-1, 3, 2, 32).swapaxes(0, 1)
    places = np.indices(padded.shape[:2]).reshape(2, -1).T
    windows = (places - [3 * (length > 7) for length in padded.shape[:2]]) // 7
    mixed = np.zeros_like(value)
    for pixel, head in itertools.product(range(len(places)), range(2)):
        mates = (windows == windows[pixel]).all(1)
        bias = params["position_bias"][(places[pixel] - places[mates] + 6) @ [13, 1], head]
        mixed[pixel, head] = (
            softmax(key[mates, head] @ query[pixel, head] / 32**0.5 + bias) @ value[mates, head]
        )
    assert_close(output[0], linear(params["output"], mixed.reshape(padded.shape))[:height, :width], 1e-5)


def test_change_guidance_attends_within_windows():
    image = normal(7, 14, 6)
    (output, logits), variables = applied(ChangeGuidance(), image[None])
    params = variables["params"]
    standard = (image - image.mean(-1, keepdims=True)) / np.sqrt(image.var(-1, keepdims=True) + 1e-5)
    normed = standard * params["norm"]["scale"] + params["norm"]["bias"]
    assert_close(logits[0], linear(params["query"], normed), 1e-5)
    for columns in (slice(0, 7), slice(7, 14)):
        window = normed[:, columns].reshape(49, 6)
        query, key, value = (linear(params[name], window) for name in ("query", "key", "value"))
        expected = window + params["gamma"] * linear(params["output"], softmax(query @ key.T, axis=1) @ value)
        assert_close(output[0, :, columns], expected.reshape(7, 7, 6), 1e-5)


def test_flow_alignment_moves_each_date_towards_the_other():
    before, after = normal(2, 5, 6, 3)
    output, variables = applied(FlowAlignment(), before[None], after[None])
    both, params = np.concatenate([before, after], axis=-1), variables["params"]
    kernels = params["depthwise"]["kernel"][:, :, 0]
    hidden = np.dstack([ndimage.correlate(both[..., c], kernels[..., c], mode="constant") for c in range(6)])
    hidden = (hidden - hidden.mean((0, 1))) / np.sqrt(hidden.var((0, 1)) + 1e-5)
    flows = linear(params["flows"], hidden * (1 + erf(hidden / 2**0.5)) / 2).transpose(2, 0, 1)

    def moved(image, flow):
        places, planes = np.indices((5, 6)) + flow, image.transpose(2, 0, 1)
        return np.dstack(
            [ndimage.map_coordinates(each, places, order=1, mode="grid-constant") for each in planes]
        )

    assert_close(
        output[0], np.dstack([moved(before, flows[:2]) - after, moved(after, flows[2:]) - before]), 1e-5
    )


def test_even_channels_change_dates():
    dates = np.array([[1, 2, 3, 4], [5, 6, 7, 8]]).reshape(2, 1, 1, 1, 4)
    assert exchange_even_channels(dates).reshape(2, 4).tolist() == [[5, 2, 7, 4], [1, 6, 3, 8]]


def lab(image):
    red, green, blue = (np.asarray(image, float).reshape(-1, 3).T + 1) / 2
    long = np.log10(0.3811 * red + 0.5783 * green + 0.0402 * blue)
    medium = np.log10(0.1967 * red + 0.7244 * green + 0.0782 * blue)
    short = np.log10(0.0241 * red + 0.1288 * green + 0.8444 * blue)
    return np.array(
        [(long + medium + short) / 3**0.5, (long + medium - 2 * short) / 6**0.5, (long - medium) / 2**0.5]
    ).T


def test_colour_transfer_is_reinhards_for_each_pair():
    source, style = 0.1 * normal(2, 8, 8, 3), 0.05 * normal(2, 8, 8, 3, seed=1) + 0.2 * normal(2, 1, 1, 3)
    for result, own, wanted in zip(
        *(map(lab, each) for each in (transfer_colors(source, style), source, style)), strict=True
    ):
        expected = (own - own.mean(0)) * wanted.std(0) / own.std(0) + wanted.mean(0)
        np.testing.assert_allclose(result, expected, atol=1e-4)


@pytest.mark.parametrize("bands", [3, 4])
def test_colour_transfer_survives_black_and_flat_images(bands):
    black, busy = np.full((1, 8, 8, bands), -1, "f"), normal(1, 8, 8, bands)
    np.testing.assert_allclose(transfer_colors(busy, black), -1, atol=0.01)
    assert np.ptp(np.asarray(transfer_colors(black, busy)), axis=(1, 2)).max() < 0.02


def drop(keys, images, by_channel=True):
    variables = {"draws": {"keys": keys}}
    return np.asarray(FCEarlyFusion().apply(variables, 0.2, images, 11, by_channel, method="dropped"))


def test_dropout_drops_single_values_unless_it_goes_by_channel():
    dropped = drop(jax.random.split(jax.random.key(0), (1, 4)), np.ones((1, 4, 30, 30, 2), "f"), False)
    np.testing.assert_allclose((dropped == 0).mean((2, 3)), 0.2, atol=0.05)


def test_dropout_drops_whole_channels_by_each_pairs_own_key():
    keys, images = jax.random.split(jax.random.key(0), (1, 4)), np.ones((1, 2, 4, 3, 3, 500), "f")
    dropped = drop(keys, images)
    assert set(np.unique(dropped)) == {0, 1.25}
    assert (dropped == 0).mean() == pytest.approx(0.2, abs=0.02)
    assert np.ptp(dropped, axis=(3, 4)).max() == 0
    assert (dropped[:, 0] != dropped[:, 1]).any()
    np.testing.assert_array_equal(drop(keys[:, 2:], images[:, :, 2:]), dropped[:, :, 2:])


def test_a_small_output_is_judged_by_the_shrunken_label():
    class Guided:
        loss_terms = (Term("cross_entropy"), Term("cross_entropy", 0.4, "guide"))

    label = np.array([[[1, 0], [0, 0]]], np.uint8)
    output = Output(np.zeros((1, 2, 2, 2)), None, {"guide": np.log([[[[1.0, 3.0]]]])})
    loss = Model(Guided, {"params": {}}).supervised_loss(output, label)
    assert loss == pytest.approx(np.log(2) - 0.4 * np.log(0.75))
