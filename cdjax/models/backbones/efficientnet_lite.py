"""Implements EfficientNet-Lite0: Tan and Le's EfficientNet-B0 with ReLU6 and no squeeze-and-excitation."""

import functools

import flax.linen as nn

from cdjax.models import execution
from cdjax.models.layers import ConvNorm
from cdjax.models.network import Images

_STAGES = (
    # repeats, kernel size, stride, expansion, width
    (1, 3, 1, 1, 16),
    (2, 3, 2, 6, 24),
    (2, 5, 2, 6, 40),
    (3, 3, 2, 6, 80),
    (3, 5, 1, 6, 112),
    (4, 5, 2, 6, 192),
    (1, 3, 1, 6, 320),
)
BLOCKS = [
    (size, 1 if repeat else stride, expansion, width)
    for repeats, size, stride, expansion, width in _STAGES
    for repeat in range(repeats)
]

# The weights come from TensorFlow, and so do the padding and the epsilon.
_Layer = functools.partial(ConvNorm, padding="same", epsilon=1e-3, activation=nn.relu6)


class InvertedResidual(nn.Module):
    size: int
    stride: int
    expansion: int
    width: int

    @nn.compact
    @execution.block
    def __call__(self, images: Images, train: bool) -> Images:
        hidden = images.shape[-1] * self.expansion
        branch = _Layer(hidden, name="expand")(images, train) if self.expansion > 1 else images
        branch = _Layer(hidden, self.size, self.stride, groups=hidden, name="depthwise")(branch, train)
        branch = _Layer(self.width, activation=None, name="project")(branch, train)
        return images + branch if branch.shape == images.shape else branch


class EfficientNetLite0(nn.Module):
    """Returns the outputs of the blocks in `outputs`, counted from 0, and ends with the last of them."""

    outputs: tuple[int, ...] = (2, 4, 10, 15)
    frozen: tuple[str, ...] = ()
    """The layers that keep to their running statistics in training."""

    @nn.compact
    def __call__(self, images: Images, train: bool = False) -> list[Images]:
        images = _Layer(32, 3, 2, name="stem1")(images, train and "stem1" not in self.frozen)
        blocks = []
        for index, block in enumerate(BLOCKS[: max(self.outputs) + 1]):
            name = f"block{index}"
            images = InvertedResidual(*block, name=name)(images, train and name not in self.frozen)
            blocks.append(images)
        return [blocks[index] for index in self.outputs]
