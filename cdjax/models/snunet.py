"""Implements Fang et al., "SNUNet-CD: A Densely Connected Siamese Network for Change Detection" (2021)."""

import flax.linen as nn
import jax.numpy as jnp

from cdjax.models import execution
from cdjax.models.attention import ChannelGate
from cdjax.models.layers import BatchNorm, Conv, ConvNorm, Enlarge, precise
from cdjax.models.network import Images, Network, Output, Perturb, Term, siamese, unperturbed
from cdjax.models.ops.pooling import halve_by_maximum
from cdjax.models.ops.rearrange import crop, pad_to_multiple

_WIDTH, _LEVELS = 32, 4


class Block(nn.Module):
    level: int

    @nn.compact
    @execution.block
    def __call__(self, images: Images, train: bool) -> Images:
        first = Conv(_WIDTH << self.level, 3, use_bias=True, name="conv1")(images)
        second = ConvNorm(first.shape[-1], 3, activation=None, use_bias=True, name="layer2")
        return nn.relu(first + second(nn.relu(BatchNorm(name="bn1")(first, train)), train))


class SNUNet(Network):
    """This is a nested U-Net on both dates' features, whose four outputs meet under channel attention."""

    unit_range = True
    loss_terms = (Term("cross_entropy"), Term("dice_by_column"))

    @nn.compact
    def __call__(
        self, before: Images, after: Images, train: bool = False, perturb: Perturb = unperturbed
    ) -> Output:
        def encode(images: Images) -> list[Images]:
            maps = [pad_to_multiple((images + 1) * 127.5, 2**_LEVELS)]  # The authors do not normalise.
            for i in range(_LEVELS):
                maps.append(Block(i, name=f"node{i}_0")(halve_by_maximum(maps[-1]) if i else maps[0], train))
            return maps[1:]

        levels = siamese(encode, before, after)
        deepest = Block(_LEVELS, name=f"node{_LEVELS}_0")(halve_by_maximum(levels[-1][1]), train)
        # Row i gathers the nodes (i, 0), (i, 1) and so on. The first is the later date's.
        earlier = [perturb(level[0]) for level in levels]
        rows = [[perturb(each)] for each in (*(level[1] for level in levels), deepest)]
        for j in range(1, _LEVELS + 1):
            for i in range(_LEVELS + 1 - j):
                inputs = [earlier[i], *rows[i], Enlarge(2, name=f"up{i + 1}_{j - 1}")(rows[i + 1][j - 1])]
                rows[i].append(Block(i, name=f"node{i}_{j}")(jnp.concatenate(inputs, -1), train))

        outputs, joined = rows[0][1:], jnp.concatenate(rows[0][1:], -1)
        shared = ChannelGate(4, name="ca1")(sum(outputs[1:], outputs[0]))
        features = ChannelGate(16, name="ca")(joined) * (joined + jnp.concatenate([shared] * _LEVELS, -1))
        features = crop(features, before.shape[-3:-1])
        logits = precise(Conv(2, use_bias=True, name="conv_final")(features))
        return Output(logits, features, dates=levels[-1])
