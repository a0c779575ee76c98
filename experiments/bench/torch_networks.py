"""`lite_fpn`, `dino_fpn` and `isnet` in PyTorch. Their layers have cdjax's names, to take its weights."""

from collections.abc import Sequence

import numpy as np
import torch
from flax.traverse_util import flatten_dict
from torch import Tensor, nn
from torch.nn import functional

from cdjax.models.backbones.efficientnet_lite import BLOCKS
from cdjax.models.network import Variables
from experiments.bench.torch_dpt import DINOv2

_TENSORS = {
    "kernel": "weight",
    "scale": "weight",
    "bias": "bias",
    "mean": "running_mean",
    "var": "running_var",
}


class ConvNorm(nn.Module):
    def __init__(self, inputs: int, outputs: int, size: int = 1, stride: int = 1, bias: bool = False) -> None:
        super().__init__()
        self.conv = nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=bias)
        self.norm = nn.BatchNorm2d(outputs)

    def forward(self, images: Tensor) -> Tensor:
        return self.norm(self.conv(images))


class LiteLayer(nn.Module):
    """With TensorFlow's padding, for images of an even size."""

    def __init__(self, inputs: int, outputs: int, size: int = 1, stride: int = 1, groups: int = 1) -> None:
        super().__init__()
        self.pad = nn.ZeroPad2d((size // 2 - 1, size // 2) * 2) if stride > 1 else nn.Identity()
        self.conv = nn.Conv2d(
            inputs, outputs, size, stride, size // 2 * (stride == 1), groups=groups, bias=False
        )
        self.norm = nn.BatchNorm2d(outputs, eps=1e-3)

    def forward(self, images: Tensor) -> Tensor:
        return self.norm(self.conv(self.pad(images)))


class InvertedResidual(nn.Module):
    def __init__(self, inputs: int, size: int, stride: int, expansion: int, width: int) -> None:
        super().__init__()
        hidden = inputs * expansion
        self.expand = LiteLayer(inputs, hidden) if expansion > 1 else None
        self.depthwise = LiteLayer(hidden, hidden, size, stride, groups=hidden)
        self.project = LiteLayer(hidden, width)

    def forward(self, images: Tensor) -> Tensor:
        branch = functional.relu6(self.expand(images), inplace=True) if self.expand else images
        branch = self.project(functional.relu6(self.depthwise(branch), inplace=True))
        return branch + images if branch.shape == images.shape else branch


class LiteFPN(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.backbone, inputs = nn.ModuleDict({"stem1": LiteLayer(3, 32, 3, 2)}), 32
        for index, block in enumerate(BLOCKS[:11]):
            self.backbone[f"block{index}"], inputs = InvertedResidual(inputs, *block), block[-1]
        self.lateral4, self.lateral8, self.lateral16 = (ConvNorm(3 * width, 48) for width in (24, 40, 112))
        self.smooth4, self.smooth8 = ConvNorm(48, 48, 3), ConvNorm(48, 48, 3)
        self.classifier = nn.Conv2d(48, 2, 1)
        for frozen in list(self.backbone.values())[:4]:
            frozen.eval().requires_grad_(False)

    def forward(self, before: Tensor, after: Tensor) -> Tensor:
        return _resize(self.decode(self.backbone, torch.cat([before, after])), before.shape[2:])

    def decode(self, backbone: nn.ModuleDict, dates: Tensor, context: Tensor | None = None) -> Tensor:
        stem, *blocks = backbone.values()
        images, levels = functional.relu6(stem(dates), inplace=True), []
        for index, block in enumerate(blocks):
            images = block(images)
            if index in (2, 4, 10):
                first, second = images.chunk(2)
                levels.append(torch.cat([first, second, (first - second).abs()], 1))
        features = self.lateral16(levels[2]).relu_()
        if context is not None:
            features = features + _resize(context, features.shape[2:])
        for level, lateral, smooth in (
            (levels[1], self.lateral8, self.smooth8),
            (levels[0], self.lateral4, self.smooth4),
        ):
            features = smooth(lateral(level).relu_() + _resize(features, level.shape[2:])).relu_()
        return self.classifier(features)

    @staticmethod
    def loss(logits: Tensor, label: Tensor) -> Tensor:
        return functional.cross_entropy(logits, label) + _dice(logits.softmax(1)[:, 1], label, 1)


class DinoFPN(LiteFPN):
    def __init__(self, zoom: float) -> None:
        super().__init__()
        self.zoom, self.small_backbone, self.backbone = zoom, self.backbone, DINOv2()
        self.reduce = nn.Conv2d(4 * 384, 96, 1)
        self.compare, self.context = ConvNorm(3 * 96 + 4, 48), ConvNorm(48, 48, 3)

    def forward(self, before: Tensor, after: Tensor) -> Tensor:
        dates = _resize(torch.cat([before, after]), [round(self.zoom * side) for side in before.shape[2:]])
        taps = self.backbone(dates)
        first, second = functional.gelu(self.reduce(torch.cat(taps, 1))).chunk(2)
        cosines = [functional.cosine_similarity(*tap.chunk(2))[:, None] for tap in taps]
        compared = self.compare(torch.cat([first, second, (first - second).abs(), *cosines], 1)).relu_()
        logits = self.decode(self.small_backbone, dates, self.context(compared).relu_())
        return _resize(logits, before.shape[2:])


class BasicBlock(nn.Module):
    def __init__(self, inputs: int, width: int, stride: int) -> None:
        super().__init__()
        self.layer1, self.layer2 = ConvNorm(inputs, width, 3, stride), ConvNorm(width, width, 3)
        self.shortcut = ConvNorm(inputs, width, 1, stride) if inputs != width else nn.Identity()

    def forward(self, images: Tensor) -> Tensor:
        return self.layer2(self.layer1(images).relu_()).add_(self.shortcut(images)).relu_()


class ChannelAttention(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.squeeze = nn.Conv2d(width, width // 8, 1, bias=False)
        self.excite = nn.Conv2d(width // 8, width, 1, bias=False)

    def forward(self, images: Tensor) -> Tensor:
        summaries = images.mean((2, 3), keepdim=True), functional.adaptive_max_pool2d(images, 1)
        return images * self.excite(sum(self.squeeze(each).relu_() for each in summaries)).sigmoid()


class SpatialAttention(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.gate = nn.Conv2d(2, 1, 3, padding=1, bias=False)

    def forward(self, images: Tensor) -> Tensor:
        return images * self.gate(torch.stack([images.mean(1), images.max(1).values], 1)).sigmoid()


class MarginMaximization(nn.Module):
    """The authors call torchvision's deformable convolution. This one needs only `grid_sample`."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.compare, self.steer = ConvNorm(2 * width, width), nn.Conv2d(width, 216, 3, padding=1)
        self.weight, self.bias = (
            nn.Parameter(torch.zeros(width, width, 3, 3)),
            nn.Parameter(torch.zeros(width)),
        )

    def forward(self, before: Tensor, after: Tensor) -> Tensor:
        count, _, height, width = after.shape
        offsets, mask = self.steer(self.compare(torch.cat([before, after], 1))).split([144, 72], 1)
        down, right = offsets.reshape(count * 8, 9, 2, height, width).unbind(2)
        taps, rows, columns = (torch.arange(length, device=after.device) for length in (9, height, width))
        down = down + (taps // 3 - 1)[:, None, None] + rows[:, None]
        right = right + (taps % 3 - 1)[:, None, None] + columns
        grid = torch.stack([(2 * right + 1) / width - 1, (2 * down + 1) / height - 1], -1).flatten(1, 2)
        patches = functional.grid_sample(
            after.reshape(count * 8, -1, height, width), grid, align_corners=False
        )
        patches = patches * mask.sigmoid().reshape(count * 8, 1, 9 * height, width)
        product = self.weight.flatten(1) @ patches.reshape(count, -1, height * width)
        return (product + self.bias[:, None]).relu_().reshape(after.shape)


class ISNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.backbone, inputs = nn.ModuleDict({"stem1": ConvNorm(3, 64, 7, 2)}), 64
        for stage, (width, stride) in enumerate([(64, 1), (128, 2), (256, 2), (512, 1)], 1):
            self.backbone[f"stage{stage}_0"] = BasicBlock(inputs, width, stride)
            self.backbone[f"stage{stage}_1"], inputs = BasicBlock(width, width, 1), width
            self.add_module(f"channels{stage}", ChannelAttention(width))
            self.add_module(f"margin{stage}", MarginMaximization(width))
            self.add_module(f"places{stage}", SpatialAttention())
        self.halve, self.classifier = nn.Conv2d(1024, 512, 1), ConvNorm(64, 8, 3, bias=True)

    def forward(self, before: Tensor, after: Tensor) -> Tensor:
        dates = [
            functional.max_pool2d(self.backbone["stem1"](each).relu_(), 3, 2, 1) for each in (before, after)
        ]
        levels = []
        for stage in range(1, 5):
            for layer in (f"backbone.stage{stage}_0", f"backbone.stage{stage}_1", f"channels{stage}"):
                dates = [self.get_submodule(layer)(each) for each in dates]
            both = torch.cat([dates[0], self.get_submodule(f"margin{stage}")(*dates)], 1)
            levels.append(self.get_submodule(f"places{stage}")(both))
        features = torch.cat([levels[2], self.halve(levels[3])], 1)
        for level in (levels[1], levels[0]):
            features = torch.cat([level, functional.pixel_shuffle(features, 2)], 1)
        return functional.pixel_shuffle(self.classifier(functional.pixel_shuffle(features, 2)).relu_(), 2)

    @staticmethod
    def loss(logits: Tensor, label: Tensor) -> Tensor:
        unchanged, changed = logits.softmax(1).unbind(1)
        dice = _dice(changed, label, 1e-7) + _dice(unchanged, 1 - label, 1e-7)
        return functional.cross_entropy(logits, label) + dice / 2


def _resize(images: Tensor, size: Sequence[int]) -> Tensor:
    return functional.interpolate(images, tuple(size), mode="bilinear")


def _dice(probability: Tensor, members: Tensor, smoothing: float) -> Tensor:
    return 1 - (2 * (probability * members).sum() + smoothing) / ((probability + members).sum() + smoothing)


def load_variables(network: nn.Module, variables: Variables) -> None:
    tensors = {name: tensor for name, tensor in network.state_dict().items() if "num_batches" in name}
    for (_, *layer, leaf), array in flatten_dict(variables).items():
        tensor = torch.tensor(np.asarray(array))
        name = ".".join([*layer, _TENSORS.get(leaf, leaf)])
        if leaf == "kernel":  # A linear layer has no axes for its 1x1.
            tensor = tensor.permute(3, 2, 0, 1).reshape(network.get_parameter(name).shape)
        tensors[name] = tensor
    network.load_state_dict(tensors)
