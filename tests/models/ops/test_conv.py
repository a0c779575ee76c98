import jax
import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from cdjax.models.ops.conv import conv
from cdjax.models.ops.lowering import lowering
from tests.support import assert_close, normal


def torch_conv(images, kernel, stride, dilation, padding):
    reach = dilation * (len(kernel) - 1)
    margins = []
    for length in (images.shape[2], images.shape[1]):
        same = max((-(-length // stride) - 1) * stride + reach + 1 - length, 0)
        total = same if padding == "same" else reach
        margins += [total // 2, total - total // 2]
    padded = torch.nn.functional.pad(images.permute(0, 3, 1, 2), margins)
    groups = images.shape[-1] // kernel.shape[2]
    result = torch.conv2d(padded, kernel.permute(3, 2, 0, 1), None, stride, 0, dilation, groups)
    return result.permute(0, 2, 3, 1)


# Inputs, inputs of each group, outputs: few channels, enough for Winograd, depthwise, grouped.
CHANNELS = [(3, 3, 5), (16, 16, 7), (6, 1, 6), (4, 2, 6)]


@settings(max_examples=20)
@given(
    size=st.tuples(st.integers(1, 19), st.integers(1, 19)),
    channels=st.sampled_from(CHANNELS),
    kernel_size=st.sampled_from([3, 1, 5]),
    stride=st.integers(1, 2),
    dilation=st.integers(1, 3),
    padding=st.sampled_from(["torch", "same"]),
)
@example((13, 18), CHANNELS[1], 3, 1, 1, "torch")
@example((9, 21), CHANNELS[1], 3, 1, 4, "torch")
@example((12, 8), CHANNELS[1], 3, 1, 4, "torch")
@example((6, 9), CHANNELS[3], 5, 1, 3, "same")
@example((1, 2), CHANNELS[1], 3, 1, 2, "same")
@example((10, 7), CHANNELS[2], 5, 2, 1, "same")
@example((8, 11), CHANNELS[2], 3, 2, 2, "torch")
@example((8, 11), CHANNELS[0], 7, 2, 1, "torch")
def test_every_lowering_gives_pytorchs_values_and_gradients(
    size, channels, kernel_size, stride, dilation, padding
):
    images, kernel = normal(2, *size, channels[0]), normal(kernel_size, kernel_size, *channels[1:], seed=1)
    inputs = [torch.tensor(array, dtype=torch.float64, requires_grad=True) for array in (images, kernel)]
    output = torch_conv(*inputs, stride, dilation, padding)
    cotangent = normal(*output.shape, seed=2)
    expected = [output.detach(), *torch.autograd.grad(output, inputs, torch.tensor(cotangent).double())]

    @jax.jit
    def ours(images, kernel, cotangent):
        output, backward = jax.vjp(lambda *inputs: conv(*inputs, stride, dilation, padding), images, kernel)
        return output, *backward(cotangent)

    for choice in ("cpu", "gpu", "accelerator"):
        with lowering(choice):
            for actual, wanted in zip(ours(images, kernel, cotangent), expected, strict=True):
                assert_close(actual, wanted.numpy(), 4e-5)


@pytest.mark.parametrize("shape", [(1, 1, 16, 4), (3, 3, 16, 4), (5, 5, 1, 16)])
def test_the_device_chooses_the_lowering_and_a_context_overrides_it(shape):
    jitted, arguments = jax.jit(conv), (normal(1, 8, 8, 16), normal(*shape))
    assert "stablehlo.convolution" not in jitted.lower(*arguments).as_text()
    with lowering("accelerator"):
        assert "stablehlo.convolution" in jitted.lower(*arguments).as_text()


def test_leading_axes_are_further_batches():
    images, kernel = normal(2, 3, 1, 6, 5, 16), normal(3, 3, 16, 2)
    np.testing.assert_allclose(
        jax.jit(conv)(images, kernel)[1, 2], jax.jit(conv)(images[1, 2], kernel), atol=1e-4
    )
