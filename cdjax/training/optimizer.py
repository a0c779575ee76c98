"""Builds the optimiser and its schedule, with PyTorch's update rules."""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from cdjax.models.ops.lowering import materialize
from cdjax.runtime import require, unknown

_RULES = ("sgd", "adam", "adamw")


@dataclasses.dataclass(frozen=True)
class OptimizerSettings:
    """Holds the config's `optimizer` section."""

    name: str = "sgd"
    """Names the update rule: "sgd", "adam" or "adamw". Each works as in PyTorch."""
    learning_rate: float = 0.01
    """Sets the highest learning rate, which warm-up rises to and decay falls from."""
    backbone_factor: float = 1.0
    """Multiplies the learning rate of the backbone."""
    momentum: float = 0.9
    """Sets SGD's momentum, or Adam's first beta."""
    weight_decay: float = 1e-4
    """Pulls the weights towards 0. With "adamw" it is decoupled from the gradient."""
    warmup_share: float = 0.0
    """The rate rises in a straight line over this first share of the run."""
    decay_power: float = 0.9
    """The rate decays as (1 - progress) to this power. 0 keeps it constant."""
    constant_share: float = 0.0
    """The decay starts after this share of the run."""
    drop_share: float = 0.0
    """After this share of the run, the rate is multiplied by `drop_factor`."""
    drop_factor: float = 1.0
    """Multiplies the rate once `drop_share` of the run has passed."""
    drops_repeatedly: bool = False
    """Multiplies the rate by `drop_factor` again, after each further `drop_share`."""
    tuned_batch_size: int | None = None
    """Names the batch that `learning_rate` suits. If set, the rate follows `train.batch_size`."""
    max_gradient_norm: float | None = None
    """Clips the gradient to this norm, taken over all parameters together."""

    def __post_init__(self) -> None:
        if self.name not in _RULES:
            raise unknown("optimizer.name", self.name, _RULES)
        for key, value in vars(self).items():
            if key != "name":
                require(value is None or value >= 0, f"optimizer.{key} is {value}. Give 0 or more.")
        require(self.constant_share < 1, f"optimizer.constant_share is {self.constant_share}. Give under 1.")
        require(self.tuned_batch_size != 0, "optimizer.tuned_batch_size is 0. Give 1 or more, or None.")
        require(self.max_gradient_norm != 0, "optimizer.max_gradient_norm is 0. Give more, or None.")

    def for_batch(self, size: int) -> "OptimizerSettings":
        """Scales the rate to a batch size: in proportion for SGD, and by the square root for Adam."""
        growth = size / (self.tuned_batch_size or size)
        rate = self.learning_rate * (growth if self.name == "sgd" else growth**0.5)
        return dataclasses.replace(self, learning_rate=rate, tuned_batch_size=None)

    def schedule(self, steps: int) -> optax.Schedule:
        def rate(step: jax.typing.ArrayLike) -> jax.Array:
            step = jnp.asarray(step, float)  # Dividing an int32 would give float32, even in a run in float64.
            warmup, done = jnp.minimum((step + 1) / max(self.warmup_share * steps, 1), 1), step / steps
            left = jnp.minimum((1 - done) / (1 - self.constant_share), 1)
            drop = jnp.where(done >= self.drop_share, self.drop_factor, 1)
            if self.drops_repeatedly:
                drop = self.drop_factor ** (step // max(round(self.drop_share * steps), 1))
            return self.learning_rate * warmup * left**self.decay_power * drop

        return rate

    def build(self, steps: int) -> optax.GradientTransformation:
        rate = self.schedule(steps)
        if self.name == "adamw":
            rule = optax.adamw(rate, b1=self.momentum, weight_decay=self.weight_decay)
        else:
            sgd = optax.chain(_materializing(optax.trace(self.momentum)), optax.scale_by_learning_rate(rate))
            plain = sgd if self.name == "sgd" else optax.adam(rate, b1=self.momentum)
            rule = optax.chain(optax.add_decayed_weights(self.weight_decay), plain)
        if self.max_gradient_norm:
            rule = optax.chain(optax.clip_by_global_norm(self.max_gradient_norm), rule)
        scale = optax.scale(self.backbone_factor)
        in_backbone = optax.masked(scale, lambda params: {name: name.endswith("backbone") for name in params})
        return optax.chain(rule, in_backbone)


def _materializing(rule: optax.GradientTransformation) -> optax.GradientTransformation:
    """Stores a rule's updates, or a CPU would compute the momentum twice and copy the weights."""

    def update(gradients: optax.Updates, state: optax.OptState, params: optax.Params | None = None) -> tuple:
        updates, state = rule.update(gradients, state, params)
        return jax.tree.map(materialize, updates), state

    return optax.GradientTransformation(rule.init, update)
