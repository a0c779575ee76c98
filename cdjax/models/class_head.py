"""Tells the classes of change apart, on top of any network. Its parameters lie beside the network's."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cdjax.models.layers import Conv, precise, standardize
from cdjax.models.network import Network, Output, Variables, initial_variables, output_shapes, variable_shapes
from cdjax.models.ops import resize
from cdjax.runtime import require

NAME = "class_head"
_WIDTH = 32


class ClassHead(nn.Module):
    """Predicts classes from the change features and, since those may be blind to order, from both dates."""

    count: int

    @nn.compact
    def __call__(self, output: Output) -> Float[Array, "batch h w classes"]:
        dates = standardize(jnp.concatenate(output.dates, -1), (-1,))
        context = nn.relu(Conv(2 * _WIDTH, use_bias=True, name="reduce")(dates))
        context = Conv(_WIDTH, 3, name="context")(context)
        detail = Conv(_WIDTH, use_bias=True, name="detail")(output.features)
        hidden = nn.relu(detail + resize.bilinear(context, detail.shape[-3:-1]))
        return precise(Conv(self.count, use_bias=True, name="classifier")(hidden))


def class_logits(variables: Variables, output: Output) -> Float[Array, "batch h w classes"] | None:
    """Returns the classes' logits on the grid of the change features, or None for a model without classes."""
    if (params := variables["params"].get(NAME)) is None:
        return None
    return ClassHead(len(params["classifier"]["bias"])).apply({"params": params}, output)  # type: ignore[return-value]


def with_class_head(
    network: Network, variables: Variables, bands: int, count: int, seed: int = 0
) -> Variables:
    """Adds a random head for `count` classes, unless `count` is 0 or the variables have one."""
    if not count or NAME in variables["params"]:
        return variables
    head = initial_variables(ClassHead(count), seed, require_dates(network, bands))
    return variables | {"params": variables["params"] | {NAME: head["params"]}}


def require_dates(network: Network, bands: int = 3) -> Output:
    output = output_shapes(network, bands)
    cause = f"The network {type(network).__name__} gives no `dates` in its Output, which data.classes needs."
    require(output.dates, f"{cause} Add them, or choose another network.")
    return output


def shapes_with_classes(network: Network, bands: int, count: int) -> Variables:
    """Returns the shapes of the network's variables, and of its class head's."""
    shapes = with_class_head(network, variable_shapes(network, bands), bands, count)
    return jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype), shapes)
