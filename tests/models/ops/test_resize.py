import jax
import pytest
import torch
from torch.nn import functional

from cdjax.models.ops import pooling, resize
from tests.support import assert_close, normal

KERNEL = normal(3, 3, 6, 4, seed=1)


def enlarged_then_convolved(images):
    enlarged = functional.interpolate(images, (13, 16), mode="bilinear")
    return functional.conv2d(
        enlarged, torch.tensor(KERNEL).permute(3, 2, 0, 1)[:, : images.shape[1]], padding=1
    )


CASES = {
    "enlarge": (
        lambda x: resize.bilinear(x, (20, 33)),
        lambda x: functional.interpolate(x, (20, 33), mode="bilinear"),
    ),
    "reduce": (
        lambda x: resize.bilinear(x, (3, 4)),
        lambda x: functional.interpolate(x, (3, 4), mode="bilinear"),
    ),
    "aligned corners": (
        lambda x: resize.bilinear(x, (20, 33), align_corners=True),
        lambda x: functional.interpolate(x, (20, 33), mode="bilinear", align_corners=True),
    ),
    "bicubic": (
        lambda x: resize.bicubic(x, (14, 20)),
        lambda x: functional.interpolate(x, (14, 20), mode="bicubic"),
    ),
    "nearest": (lambda x: resize.nearest(x, (3, 4)), lambda x: functional.interpolate(x, (3, 4))),
    "overlapping cells": (
        lambda x: resize.adaptive_average(x, 3),
        lambda x: functional.adaptive_avg_pool2d(x, 3),
    ),
    "more cells than pixels": (
        lambda x: resize.adaptive_average(x, 9),
        lambda x: functional.adaptive_avg_pool2d(x, 9),
    ),
    "conv of bilinear": (
        lambda x: resize.conv_of_bilinear(x, KERNEL[:, :, : x.shape[-1]], (13, 16)),
        enlarged_then_convolved,
    ),
    "max pool": (lambda x: pooling.max_pool(x, 3, 2), lambda x: functional.max_pool2d(x, 3, 2, 1)),
    "peak": (lambda x: pooling.peak(x, -1), lambda x: x.max(1, keepdim=True).values),
    "halve": (pooling.halve_by_maximum, lambda x: functional.max_pool2d(x, 2)),
    "shrink": (lambda x: pooling.shrink(x[:, :6], 2), lambda x: functional.avg_pool2d(x, 2)),
}


@pytest.mark.parametrize("channels", [2, 6])
@pytest.mark.parametrize(("ours", "theirs"), CASES.values(), ids=CASES)
def test_values_and_gradients_are_pytorchs(ours, theirs, channels):
    values = normal(2, 7, 10, channels)
    images = torch.tensor(values, requires_grad=True)
    expected = theirs(images.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
    expected.square().sum().backward()
    assert_close(jax.jit(ours)(values), expected.detach().numpy(), 1e-5)
    assert_close(jax.jit(jax.grad(lambda x: (ours(x) ** 2).sum()))(values), images.grad.numpy(), 1e-5)
