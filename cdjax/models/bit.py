"""Implements BIT: Chen, Qi and Shi, "Remote Sensing Image Change Detection with Transformers" (2021)."""

import flax.linen as nn
import jax.numpy as jnp

from cdjax.models import layers
from cdjax.models.attention import Tokens, attend, tokens
from cdjax.models.backbones.resnet import ResNet
from cdjax.models.layers import Conv, ConvNorm, LayerNorm, Linear, absolute_difference, gelu, precise
from cdjax.models.network import Images, Network, Output, Perturb, siamese, unperturbed
from cdjax.models.ops import resize

_WIDTH, _HEADS, _TOKENS, _DECODER_LAYERS = 32, 8, 4, 8


class Layer(nn.Module):
    """Lets each place attend to `memory`, or else to all places, and then applies an MLP."""

    width: int

    @nn.compact
    def __call__(self, places: Images, memory: Images | None = None) -> Images:
        def by_head(images: Images) -> Tokens:
            return images.reshape(*images.shape[:-3], -1, _HEADS, self.width // _HEADS).swapaxes(-2, -3)

        norm = LayerNorm(name="norm0")
        if memory is None:
            parts = jnp.split(Conv(3 * self.width, name="qkv")(norm(places)), 3, -1)
        else:
            sources = {"q": places, "k": memory, "v": memory}
            parts = [Conv(self.width, name=name)(norm(source)) for name, source in sources.items()]
        mixed = attend(*map(by_head, parts), scale=_WIDTH**-0.5).swapaxes(-2, -3)
        places += Linear(_WIDTH, name="output")(mixed.reshape(*places.shape[:-1], -1))
        hidden = gelu(Linear(2 * _WIDTH, name="expand")(LayerNorm(name="norm1")(places)))
        return places + Linear(_WIDTH, name="project")(hidden)


class BIT(Network):
    """Sums each date up in four tokens, relates all eight, and refines each date's pixels by its own."""

    backbone_name, unit_range = "resnet18", True

    @nn.compact
    def __call__(
        self, before: Images, after: Images, train: bool = False, perturb: Perturb = unperturbed
    ) -> Output:
        def embed(dates: Images) -> list[Images]:
            deepest = ResNet("resnet18", output_stride=8, stages=3, name="backbone")(dates, train)[-1]
            doubled = resize.nearest(deepest, tuple(2 * length for length in deepest.shape[-3:-1]))
            pixels = Conv(_WIDTH, 3, use_bias=True, name="narrow")(doubled)
            weights = nn.softmax(precise(tokens(Conv(_TOKENS, name="tokenizer")(pixels))), axis=-2)
            by_pair = (weights.astype(pixels.dtype).mT @ tokens(pixels)).swapaxes(-4, -3)
            positions = self.param("positions", layers.kernel_init, (1, 2 * _TOKENS, _WIDTH), 1.0)
            by_pair += layers.spread(positions.reshape(2, _TOKENS, _WIDTH), by_pair)
            memory = jnp.expand_dims(Layer(512, name="encoder0")(by_pair).swapaxes(-4, -3), -3)
            for number in range(_DECODER_LAYERS):
                pixels = Layer(64, name=f"decoder{number}")(pixels, memory)
            return [pixels]

        (dates,) = siamese(embed, before, after)
        features = perturb(absolute_difference(*dates))
        hidden = ConvNorm(_WIDTH, 3, name="hidden")(resize.bilinear(features, before.shape[-3:-1]), train)
        return Output(precise(Conv(2, 3, use_bias=True, name="classifier")(hidden)), features, dates=dates)
