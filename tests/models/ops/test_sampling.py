import itertools

import jax
import numpy as np
import pytest
import torch
from torch.nn import functional

from cdjax.models.ops.conv import transposed_conv
from cdjax.models.ops.rearrange import pixel_shuffle
from cdjax.models.ops.sampling import deformable_conv, warp
from tests.support import assert_close, in_torch, normal


def read_between_pixels(images, flow):
    """PyTorch's, for channels first and a flow of (down, right) pixels."""
    height, width = images.shape[-2:]
    rows, columns = flow[..., 0] + torch.arange(height)[:, None], flow[..., 1] + torch.arange(width)
    grid = torch.stack([2 * columns / (width - 1) - 1, 2 * rows / (height - 1) - 1], dim=-1)
    return functional.grid_sample(images, grid, align_corners=True)


def test_warping_reads_zeros_outside():
    images, flow = normal(2, 5, 6, 3), 3 * normal(2, 5, 6, 2, seed=1)
    expected = in_torch(lambda each: read_between_pixels(each, torch.tensor(flow)), images)
    assert (expected == 0).any()
    assert_close(jax.jit(warp)(images, flow), expected, 1e-5)


def test_deformable_convolution_and_its_gradients_tap_by_tap():
    shapes = (2, 5, 6, 4), (3, 3, 4, 3), (2, 5, 6, 2, 9, 2), (2, 5, 6, 2, 9)
    arrays = [normal(*shape, seed=seed) for seed, shape in enumerate(shapes)]
    images, kernel, offsets, mask = tensors = [torch.tensor(each, requires_grad=True) for each in arrays]
    expected = 0
    for group, row, column in itertools.product(range(2), range(3), range(3)):
        own, tap = slice(2 * group, 2 * group + 2), 3 * row + column
        flow = offsets[..., group, tap, :] + torch.tensor([row - 1, column - 1])
        seen = read_between_pixels(images[..., own].permute(0, 3, 1, 2), flow).permute(0, 2, 3, 1)
        expected = expected + (seen * mask[..., group, tap, None]) @ kernel[row, column, own]
    expected.square().sum().backward()

    assert_close(jax.jit(deformable_conv)(*arrays), expected.detach(), 1e-5)
    gradients = jax.jit(jax.grad(lambda arrays: (deformable_conv(*arrays) ** 2).sum()))(arrays)
    for ours, theirs in zip(gradients, tensors, strict=True):
        assert_close(ours, theirs.grad, 1e-4)


@pytest.mark.parametrize(("size", "stride", "extra"), [(3, 1, 0), (3, 2, 1), (4, 2, 0)])
def test_transposed_convolution_is_pytorchs(size, stride, extra, each_lowering):
    images, weight = normal(2, 5, 6, 3), normal(3, 4, size, size, seed=1)
    expected = in_torch(
        lambda x: functional.conv_transpose2d(x, torch.tensor(weight), None, stride, 1, extra), images
    )
    assert_close(
        jax.jit(transposed_conv, static_argnums=2)(images, weight.transpose(2, 3, 1, 0), stride),
        expected,
        1e-5,
    )


def test_pixel_shuffle_is_pytorchs():
    images = normal(2, 3, 5, 12)
    np.testing.assert_array_equal(pixel_shuffle(images), in_torch(torch.nn.PixelShuffle(2), images))
