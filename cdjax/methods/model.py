"""A network together with its variables, as methods run it."""

import dataclasses
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cdjax.losses import LOSSES
from cdjax.models.network import Images, Network, Output, Perturb, Variables, unperturbed


class View(NamedTuple):
    before: Images
    after: Images


class Pass(NamedTuple):
    """A forward pass in training mode, and the BatchNorm statistics that it saw."""

    output: Output
    moments: Any


@dataclasses.dataclass(frozen=True)
class Model:
    network: Network
    variables: Variables
    heads: Any = None
    """The parameters of `Method.initial_heads`."""

    def train(self, *views: View, perturb: Perturb = unperturbed) -> list[Pass]:
        """A training-mode pass for each view. Views of one shape share their convolutions."""
        if len({view.before.shape for view in views}) > 1:
            return [self.train(view, perturb=perturb)[0] for view in views]
        before, after = (jnp.stack(date) for date in zip(*views, strict=True))
        output, collections = self.network.apply(
            self.variables, before, after, train=True, perturb=perturb, mutable="moments"
        )
        stacked = Pass(output, collections["moments"])
        return [jax.tree.map(operator.itemgetter(index), stacked) for index in range(len(views))]

    def predict(self, view: View) -> Output:
        """A pass with the running statistics."""
        return self.network.apply(self.variables, *view)  # type: ignore[return-value]

    def frozen(self) -> "Model":
        """The same model without a gradient, so that its passes store nothing for one."""
        return Model(self.network, jax.lax.stop_gradient(self.variables))

    def supervised_loss(self, output: Output, label: Array) -> Float[Array, ""]:
        return LOSSES[self.network.loss](output.logits, label)
