import jax
import numpy as np
import pytest
import torch

from cdjax.models.layers import BatchNorm, ConvNorm, absolute_difference, update_batch_stats
from tests.support import assert_close, normal


@pytest.mark.parametrize("passes", [1, 3])
def test_stacked_passes_equal_pytorchs_passes_one_by_one(passes):
    images = 2 * normal(passes, 2, 4, 5, 6) + normal(passes, 1, 1, 1, 6, seed=1)
    weights = normal(*images.shape, seed=2)
    params = {"scale": normal(6, seed=3), "bias": normal(6, seed=4)}
    batch_stats = {"mean": np.zeros(6, "f"), "var": np.ones(6, "f")}

    theirs, inputs = torch.nn.BatchNorm2d(6), torch.tensor(images, requires_grad=True)
    theirs.weight.data, theirs.bias.data = torch.tensor(params["scale"]), torch.tensor(params["bias"])
    expected = torch.stack([theirs(each.permute(0, 3, 1, 2)).permute(0, 2, 3, 1) for each in inputs])
    (expected * torch.tensor(weights)).sum().backward()

    def loss(params, images):
        variables = {"params": params, "batch_stats": batch_stats}
        output, collections = BatchNorm().apply(variables, images, train=True, mutable="moments")
        return (output * weights).sum(), (output, update_batch_stats(batch_stats, [collections["moments"]]))

    (of_params, of_images), (output, running) = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(params, images)
    for actual, wanted in [
        (output, expected),
        (of_images, inputs.grad),
        (of_params["scale"], theirs.weight.grad),
        (of_params["bias"], theirs.bias.grad),
        (running["mean"], theirs.running_mean),
        (running["var"], theirs.running_var),
    ]:
        assert_close(actual, wanted.detach().numpy(), 1e-5)


def test_initialising_does_not_fold_batch_norm_into_the_kernel():
    """Outside `jit` each of those operations is compiled for each shape, which adds seconds to a start."""
    layer, images = ConvNorm(4, 3), normal(1, 8, 8, 2)

    def initial(key):
        return layer.lazy_init(key, jax.ShapeDtypeStruct(images.shape, images.dtype), False)

    key = jax.random.key(0)
    assert "rsqrt" in str(
        jax.make_jaxpr(lambda variables: layer.apply(variables, images, False))(initial(key))
    )
    assert "rsqrt" not in str(jax.make_jaxpr(initial)(key))


def test_equal_features_get_no_gradient_from_their_difference():
    gradient = jax.grad(lambda before: absolute_difference(before, np.ones(3, "f")).sum())(np.arange(3.0))
    assert gradient.tolist() == [-1, 0, 1]
