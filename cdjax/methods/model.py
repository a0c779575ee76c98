"""Binds a network to its variables, so that methods can run it."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from cdjax.methods.losses import LOSSES, class_cross_entropy, cross_entropy, gaps, is_marked
from cdjax.models.class_head import class_logits
from cdjax.models.network import Images, Network, Output, Perturb, Variables, unperturbed
from cdjax.models.ops import resize
from cdjax.runtime.collectives import example_keys

_CLASS_WEIGHT = 0.5
_FROZEN = 2**16
"""It is folded into a frozen model's key, so that its draws differ from those of any view."""


class View(NamedTuple):
    before: Images
    after: Images


class Pass(NamedTuple):
    """A pass is the output of a forward pass in training mode, with the BatchNorm statistics that it saw."""

    output: Output
    moments: Any


@dataclasses.dataclass(frozen=True)
class Model:
    network: Network
    variables: Variables
    heads: Any = None
    """The parameters of `Method.initial_heads`."""
    key: PRNGKeyArray | None = None
    """The key for the network's own dropout, which is off without one."""
    gap_weight: float = 0.0
    change_weight: float = 1.0

    def train(self, *views: View, perturb: Perturb = unperturbed) -> list[Pass]:
        """Runs a training-mode pass for each view. Views of one shape share their convolutions."""
        seen = self._with_keys(views)
        if len({view.before.shape for view in views}) > 1:
            return [self._train([each], perturb)[0] for each in seen]
        return self._train(seen, perturb)

    def train_as_one(self, *views: View, perturb: Perturb = unperturbed) -> Pass:
        """Runs one pass over all the views' pairs, which therefore share their BatchNorm statistics."""
        joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), *self._with_keys(views))
        return self._train([joined], perturb)[0]

    def _with_keys(self, views: Sequence[View]) -> list[tuple[View, PRNGKeyArray | None]]:
        if self.key is None:
            return [(view, None) for view in views]
        keys = jax.random.split(self.key, len(views))
        return [(view, example_keys(key, len(view.before))) for view, key in zip(views, keys, strict=True)]

    def _train(self, passes: list[tuple[View, PRNGKeyArray | None]], perturb: Perturb) -> list[Pass]:
        view, keys = jax.tree.map(lambda *parts: jnp.stack(parts), *passes)
        variables = self.variables | {"draws": {"keys": keys}}
        output, collections = self.network.apply(
            variables, *view, train=True, perturb=perturb, mutable="moments"
        )
        stacked = Pass(output, collections.get("moments", {}))
        return [jax.tree.map(operator.itemgetter(index), stacked) for index in range(len(passes))]

    def predict(self, view: View) -> Output:
        """Runs the network with its running statistics."""
        return self.network.apply(self.variables, *view)  # type: ignore[return-value]

    def frozen(self) -> "Model":
        """Returns the same model without a gradient, so that its passes store nothing for one."""
        key = None if self.key is None else jax.random.fold_in(self.key, _FROZEN)
        return Model(self.network, jax.lax.stop_gradient(self.variables), key=key)

    def supervised_loss(self, output: Output, label: Array) -> Float[Array, ""]:
        """Sums the network's `loss_terms`, the gaps' loss and, with classes, their cross-entropy."""
        total = jnp.zeros(())
        if (classes := class_logits(self.variables, output)) is not None:
            total += _CLASS_WEIGHT * class_cross_entropy(resize.bilinear(classes, label.shape[1:]), label)
            label = jnp.where(is_marked(label), 1, label)
        weighted = functools.partial(cross_entropy, change_weight=self.change_weight)
        losses = LOSSES | {"cross_entropy": weighted}
        for term in self.network.loss_terms:
            judged = output.auxiliary[term.auxiliary] if term.auxiliary else output.logits
            size = judged.shape[1:3]
            its_label = label if size == label.shape[1:] else resize.nearest(label[..., None], size)[..., 0]
            total += term.weight * losses[term.loss](judged, its_label)
        return total + self.gap_weight * gaps(output.logits, label) if self.gap_weight else total
