"""Implements ISNet, which attends to channels and places, and deforms the later date's features.

It is from Cheng, Wang and Han, "Towards Improving Separability for Remote Sensing Image Change Detection".
"""

from collections.abc import Callable

import flax.linen as nn
import jax.numpy as jnp
from jax.lax import slice_in_dim

from cdjax.models.attention import BY_CHANNEL, BY_PLACE
from cdjax.models.backbones.resnet import DESIGNS, ResNet
from cdjax.models.layers import Conv, ConvNorm, TransposedConv, add_bias, kernel_init, precise
from cdjax.models.network import AfterStage, Images, Network, Output, Perturb, Term, siamese, unperturbed
from cdjax.models.ops import resize
from cdjax.models.ops.rearrange import crop, pixel_shuffle
from cdjax.models.ops.sampling import deformable_conv
from cdjax.runtime import UserError

Dates = tuple[Images, Images]

_GROUPS, _TAPS = 8, 9
_INTERPOLATIONS: dict[str, Callable] = {"bilinear": resize.bilinear, "bicubic": resize.bicubic}


class MarginMaximization(nn.Module):
    """Applies a deformable convolution to the later date, with offsets predicted from both."""

    @nn.compact
    def __call__(self, before: Images, after: Images, train: bool) -> Images:
        *places, width = after.shape
        both = ConvNorm(width, activation=None, name="compare")(jnp.concatenate([before, after], -1), train)
        steering = Conv(3 * _GROUPS * _TAPS, 3, use_bias=True, deviation=0.0, name="steer")(both)
        offsets = slice_in_dim(steering, 0, 2 * _GROUPS * _TAPS, axis=-1).reshape(*places, _GROUPS, _TAPS, 2)
        mask = slice_in_dim(steering, 2 * _GROUPS * _TAPS, None, axis=-1).reshape(*places, _GROUPS, _TAPS)
        kernel = self.param("kernel", kernel_init, (3, 3, width, width))
        return nn.relu(add_bias(self, deformable_conv(after, kernel, offsets, nn.sigmoid(mask))))


class Upsample(nn.Module):
    """Doubles the size, and keeps a quarter of the channels."""

    kind: str

    @nn.compact
    def __call__(self, images: Images) -> Images:
        height, width, channels = images.shape[-3:]
        if self.kind == "pixel_shuffle":
            return pixel_shuffle(images)
        if self.kind == "deconvolution":
            return TransposedConv(channels // 4, 4, 2, name="conv")(images)
        # The authors enlarge first. Both steps are linear, so this is the same.
        narrow = Conv(channels // 4, use_bias=True, name="conv")(images)
        return _INTERPOLATIONS[self.kind](narrow, (2 * height, 2 * width))


class ISNetBase(Network):
    """Holds the options, the attention and the decoder that ISNet and ISNet-lw share."""

    margin_maximization: bool = True
    """Uses the paper's deformable convolutions, which widen the gap between the dates."""
    channel_attention: str = "ca"
    """The kind of channel attention: "ca", "eca", "se", "cam" or "none"."""
    spatial_attention: str = "sa"
    """The kind of spatial attention: "sa", "da", "sse", "pam" or "none"."""
    upsampling: str = "pixel_shuffle"
    """How the decoder enlarges: "pixel_shuffle", "bicubic", "bilinear" or "deconvolution"."""

    unit_range = True
    loss_terms = Term("cross_entropy"), Term("dice_of_both_classes")

    def __post_init__(self) -> None:
        self.require_choice("channel_attention", [*BY_CHANNEL, "none"])
        self.require_choice("spatial_attention", [*BY_PLACE, "none"])
        self.require_choice("upsampling", ["pixel_shuffle", *_INTERPOLATIONS, "deconvolution"])
        super().__post_init__()

    @nn.nowrap
    def attend_to_channels(self, stages: range) -> AfterStage:
        if self.channel_attention == "none":
            return lambda stage, images: images
        blocks = {stage: BY_CHANNEL[self.channel_attention](name=f"channels{stage}") for stage in stages}
        return lambda stage, images: blocks[stage](images)

    @nn.nowrap
    def refine(self, stage: int, before: Images, after: Images, train: bool) -> Images:
        if self.margin_maximization:
            after = MarginMaximization(name=f"margin{stage}")(before, after, train)
        fused = jnp.concatenate([before, after], axis=-1)
        if self.spatial_attention == "none":
            return fused
        return BY_PLACE[self.spatial_attention](name=f"places{stage}")(fused)

    @nn.nowrap
    def decode(
        self, levels: list[Images], dates: Dates, size: tuple[int, ...], train: bool, is_wide: bool = False
    ) -> Output:
        """Decodes maps at strides 4, 8 and 16."""
        *finer, features = levels
        for number, level in enumerate(reversed(finer), 1):
            coarser = crop(Upsample(self.upsampling, name=f"up{number}")(features), level.shape[-3:-1])
            features = jnp.concatenate([level, coarser], axis=-1)
        hidden = Upsample(self.upsampling, name="up3")(features)
        hidden = ConvNorm(64 if is_wide else 8, 3, use_bias=True, name="classifier")(hidden, train)
        if is_wide:
            hidden = Conv(8, use_bias=True, name="narrow")(hidden)
        logits = precise(crop(Upsample(self.upsampling, name="up4")(hidden), size))
        return Output(logits, features, dates=dates)


class ISNet(ISNetBase):
    backbone: str = "resnet18"
    """One of resnet18, resnet34, resnet50, resnet101, resnext50_32x4d or wide_resnet50_2."""

    def __post_init__(self) -> None:
        self.require_choice("backbone", DESIGNS)
        super().__post_init__()

    @property
    def backbone_name(self) -> str:
        return self.backbone

    @nn.compact
    def __call__(
        self, before: Images, after: Images, train: bool = False, perturb: Perturb = unperturbed
    ) -> Output:
        backbone = ResNet(self.backbone, output_stride=16, name="backbone")
        attend = self.attend_to_channels(range(1, 5))
        stages = siamese(lambda images: backbone(images, train, attend), before, after)
        *finer, third, fourth = (
            perturb(self.refine(stage, *dates, train)) for stage, dates in enumerate(stages, 1)
        )
        halved = Conv(third.shape[-1], use_bias=True, name="halve")(fourth)
        levels = [*finer, jnp.concatenate([third, halved], axis=-1)]
        is_wide = DESIGNS[self.backbone].bottleneck > 0
        return self.decode(levels, stages[-1], before.shape[-3:-1], train, is_wide)


class FourLayers(nn.Module):
    width: int

    @nn.compact
    def __call__(self, images: Images, train: bool, after_stage: AfterStage) -> list[Images]:
        stages = []
        for stage in range(1, 5):
            width = self.width * 2**stage // 16
            layer = ConvNorm(width, 3, 2, activation=nn.hard_swish, use_bias=True, name=f"layer{stage}")
            images = layer(images, train)
            if stage > 1:
                images = after_stage(stage, images)
                stages.append(images)
        return stages


class ISNetLW(ISNetBase):
    width: int = 128
    """The backbone's channels, a multiple of 32. The paper has 128, 192, 256 and 384."""
    apply_channel_attention: bool = False
    """Uses channel attention. The authors' code holds its parameters, and never uses them."""

    def __post_init__(self) -> None:
        if self.width <= 0 or self.width % 32:
            raise UserError(f"The network's width is {self.width}. Give a multiple of 32.")
        super().__post_init__()

    @nn.compact
    def __call__(
        self, before: Images, after: Images, train: bool = False, perturb: Perturb = unperturbed
    ) -> Output:
        backbone, attend = FourLayers(self.width, name="backbone"), self.attend_to_channels(range(2, 5))

        def after_stage(stage: int, images: Images) -> Images:
            attended = attend(stage, images)
            return attended if self.apply_channel_attention else images

        stages = siamese(lambda images: backbone(images, train, after_stage), before, after)
        levels = [perturb(self.refine(stage, *dates, train)) for stage, dates in enumerate(stages, 2)]
        return self.decode(levels, stages[-1], before.shape[-3:-1], train)
