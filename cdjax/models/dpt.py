"""Implements UniMatch V2's network: DINOv2, and the head of Ranftl et al. on the dates' differences.

The head is from "Vision Transformers for Dense Prediction", and has no norms.
"""

import functools

import flax.linen as nn

from cdjax.models.backbones.dinov2 import PATCH, WIDTHS, DINOv2, OnDINOv2
from cdjax.models.layers import Conv, Enlarge, absolute_difference, precise
from cdjax.models.network import Images, Output, Perturb, joint, unperturbed
from cdjax.models.ops import resize

_Conv = functools.partial(Conv, use_bias=True)
_resize = functools.partial(resize.bilinear, align_corners=True)


class ResidualUnit(nn.Module):
    @nn.compact
    def __call__(self, images: Images) -> Images:
        first, second = (_Conv(images.shape[-1], 3, name=name) for name in ("conv1", "conv2"))
        return images + second(nn.relu(first(nn.relu(images))))


class Fusion(nn.Module):
    @nn.compact
    def __call__(self, level: Images, coarser: Images | None, size: tuple[int, ...]) -> Images:
        own = ResidualUnit(name="unit1")(level)  # The coarsest level holds this unit, and does not use it.
        features = ResidualUnit(name="unit2")(level if coarser is None else coarser + own)
        # The authors enlarge first. Both steps are linear, so the 1x1 can run on a quarter of the pixels.
        return _resize(_Conv(level.shape[-1], name="output")(features), size)


class DPT(OnDINOv2):
    @nn.nowrap
    def thawed(self) -> "DPT":
        return self.clone(frozen_blocks=0)

    @nn.compact
    def __call__(
        self, before: Images, after: Images, train: bool = False, perturb: Perturb = unperturbed
    ) -> Output:
        widest, levels = WIDTHS[self.size], []
        width, taps = widest // 6, joint(DINOv2(self.size, name="backbone"), before, after)
        for index, dates in enumerate(taps):
            level = _Conv(widest >> (3 - index), name=f"project{index}")(perturb(absolute_difference(*dates)))
            if index < 2:
                level = Enlarge(4 >> index, name=f"resize{index}")(level)
            elif index == 3:
                level = _Conv(widest, 3, stride=2, name="resize3")(level)
            levels.append(Conv(width, 3, name=f"lateral{index + 1}")(level))

        grid = taps[0][0].shape[-3:-1]
        sizes = [tuple(8 * length for length in grid), *(level.shape[-3:-1] for level in levels)]
        features = Fusion(name="fusion4")(levels[3], None, sizes[3])
        for index in (2, 1, 0):
            features = Fusion(name=f"fusion{index + 1}")(levels[index], features, sizes[index])
        features = nn.relu(_Conv(width, 3, name="hidden")(features))
        logits = precise(_Conv(2, name="classifier")(features))
        logits = _resize(logits, tuple(PATCH * length for length in grid))
        is_whole = logits.shape[-3:-1] == before.shape[-3:-1]
        return Output(logits if is_whole else _resize(logits, before.shape[-3:-1]), features, dates=taps[-1])
