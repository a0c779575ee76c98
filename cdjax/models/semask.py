"""Implements SeMask-CD, a Siamese Swin-T whose stages each predict change. Its authors released no code."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax.lax import slice_in_dim

from cdjax.models import lite_fpn
from cdjax.models.attention import add_gradually
from cdjax.models.backbones.swin import WINDOW, SwinT
from cdjax.models.layers import Conv, LayerNorm, absolute_difference, gelu, precise, standardize
from cdjax.models.network import Images, Network, Output, Perturb, Term, siamese, unperturbed
from cdjax.models.ops.attention import attend
from cdjax.models.ops.rearrange import crop, from_windows, pad_to_multiple, to_windows
from cdjax.models.ops.sampling import warp

_STRIDES = (4, 8, 16, 32)


class ChangeGuidance(nn.Module):
    """Lets places attend to those of a like class in their window (Jain et al., "SeMask")."""

    @nn.compact
    def __call__(self, images: Images) -> tuple[Images, Images]:
        """Returns the guided features, and the logits of the two classes."""
        images, (*size, channels) = LayerNorm(name="norm")(images), images.shape[-3:]
        padded, widths = pad_to_multiple(images, WINDOW), {"query": 2, "key": 2, "value": channels}
        parts = [Conv(width, use_bias=True, name=name)(padded) for name, width in widths.items()]
        mixed = from_windows(attend(*(to_windows(part, WINDOW) for part in parts)), WINDOW, padded)
        branch = Conv(channels, use_bias=True, name="output")(crop(mixed, tuple(size)))
        return add_gradually(self, images, branch), precise(crop(parts[0], tuple(size)))


class FlowAlignment(nn.Module):
    """Warps each date by a learnt flow, and subtracts the other: the FDAF of Fang et al., "Changer"."""

    @nn.compact
    def __call__(self, before: Images, after: Images) -> Images:
        both = jnp.concatenate([before, after], axis=-1)
        hidden = standardize(Conv(both.shape[-1], 5, groups=both.shape[-1], name="depthwise")(both))
        flows = Conv(4, name="flows")(gelu(hidden))
        first, second = slice_in_dim(flows, 0, 2, axis=-1), slice_in_dim(flows, 2, 4, axis=-1)
        return jnp.concatenate([warp(before, first) - after, warp(after, second) - before], axis=-1)


def exchange_even_channels(dates: Images) -> Images:
    """Swaps the even channels between the two dates of `siamese`'s stack."""
    return jnp.where(np.arange(dates.shape[-1]) % 2 == 0, jnp.flip(dates, -5), dates)


class SeMaskCD(Network):
    width: int = 128
    """The channels of the feature pyramid."""
    change_guidance: bool = True
    """Uses the layer that guides each stage's features by a coarse change map."""
    channel_exchange: bool = True
    """Lets the dates exchange channels of their features."""
    flow_alignment: bool = True
    """Aligns the dates' deepest features by a learnt flow."""
    guidance_weight: float = 0.4
    """The weight of the loss on the coarse change maps."""
    edge_weight: float = 1.0
    """The weight of the loss on the edges of change."""

    backbone_name = "swin_t"

    def __post_init__(self) -> None:
        self.require_at_least(1, "width")
        self.require_at_least(0, "guidance_weight", "edge_weight")
        super().__post_init__()

    @property
    def loss_terms(self) -> tuple[Term, ...]:
        guides = [Term("cross_entropy", self.guidance_weight, f"guide{stride}") for stride in _STRIDES]
        terms = Term("cross_entropy"), Term("edge", self.edge_weight)
        return (*terms, *guides) if self.change_guidance else terms

    @nn.compact
    def __call__(
        self, before: Images, after: Images, train: bool = False, perturb: Perturb = unperturbed
    ) -> Output:
        def after_stage(stage: int, dates: Images) -> Images:
            return exchange_even_channels(dates) if self.channel_exchange and stage in (2, 3) else dates

        stages = siamese(lambda images: SwinT(name="backbone")(images, after_stage), before, after)
        levels, guides = {}, {}
        for stride, dates in zip(_STRIDES, stages, strict=True):
            levels[stride] = perturb(absolute_difference(*dates))
            if self.change_guidance:
                name = f"guide{stride}"
                levels[stride], guides[name] = ChangeGuidance(name=name)(levels[stride])
        if self.flow_alignment:
            aligned = perturb(FlowAlignment(name="alignment")(*stages[-1]))
            levels[32] = jnp.concatenate([levels[32], aligned], axis=-1)
        decoded = lite_fpn.decode(levels, self.width, before.shape[-3:-1], train)
        return Output(decoded.logits, decoded.features, guides, stages[-2])
