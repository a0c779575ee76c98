"""`dpt` with DINOv2-S in PyTorch, with fused attention and cdjax's names for the layers."""

import torch
from torch import Tensor, nn
from torch.nn import functional

_WIDTH, _HEADS, _PATCH, _GRID, _TAPS, _HEAD_WIDTH = 384, 6, 14, 37, (2, 5, 8, 11), 64


def _resize(images: Tensor, size: tuple[int, ...]) -> Tensor:
    return functional.interpolate(images, tuple(size), mode="bilinear", align_corners=True)


class Stem(nn.Conv2d):
    def __init__(self) -> None:
        super().__init__(3, _WIDTH, _PATCH, _PATCH)
        self.class_token = nn.Parameter(torch.zeros(1, 1, _WIDTH))
        self.positions = nn.Parameter(torch.zeros(1, 1 + _GRID**2, _WIDTH))
        self.mask_token = nn.Parameter(torch.zeros(1, _WIDTH))

    def forward(self, images: Tensor) -> Tensor:
        patches = super().forward(images)
        grid = self.positions[:, 1:].unflatten(1, (_GRID, _GRID)).permute(0, 3, 1, 2)
        scales = [(length + 0.1) / _GRID for length in patches.shape[2:]]
        patches = patches + functional.interpolate(grid, scale_factor=scales, mode="bicubic")
        first = (self.class_token + self.positions[:, :1]).expand(len(images), -1, -1)
        return torch.cat([first, patches.flatten(2).mT], 1)


class Block(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.norm1, self.norm2 = (nn.LayerNorm(_WIDTH, eps=1e-6) for _ in range(2))
        self.gain1, self.gain2 = (nn.ParameterDict({"weight": torch.ones(_WIDTH)}) for _ in range(2))
        self.qkv, self.output = nn.Linear(_WIDTH, 3 * _WIDTH), nn.Linear(_WIDTH, _WIDTH)
        self.expand, self.project = nn.Linear(_WIDTH, 4 * _WIDTH), nn.Linear(4 * _WIDTH, _WIDTH)

    def forward(self, tokens: Tensor) -> Tensor:
        qkv = self.qkv(self.norm1(tokens)).unflatten(2, (3, _HEADS, -1)).permute(2, 0, 3, 1, 4)
        mixed = functional.scaled_dot_product_attention(*qkv).transpose(1, 2).flatten(2)
        tokens = tokens + self.gain1["weight"] * self.output(mixed)
        return tokens + self.gain2["weight"] * self.project(functional.gelu(self.expand(self.norm2(tokens))))


class DINOv2(nn.ModuleDict):
    def __init__(self) -> None:
        blocks = {f"block{index}": Block() for index in range(12)}
        super().__init__({"stem": Stem(), **blocks, "norm": nn.LayerNorm(_WIDTH, eps=1e-6)})

    def forward(self, images: Tensor) -> list[Tensor]:
        grid = [int(length / _PATCH + 0.5) for length in images.shape[2:]]
        if list(images.shape[2:]) != (whole_patches := [length * _PATCH for length in grid]):
            images = _resize(images, whole_patches)
        stem, *blocks, norm = self.values()
        tokens, maps = stem(images), []
        for number, block in enumerate(blocks):
            tokens = block(tokens)
            if number in _TAPS:
                maps.append(norm(tokens)[:, 1:].mT.unflatten(2, grid))
        return maps


class ResidualUnit(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.conv1, self.conv2 = (nn.Conv2d(_HEAD_WIDTH, _HEAD_WIDTH, 3, padding=1) for _ in range(2))

    def forward(self, images: Tensor) -> Tensor:
        return images + self.conv2(self.conv1(images.relu()).relu_())


class Fusion(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.unit1, self.unit2 = ResidualUnit(), ResidualUnit()
        self.output = nn.Conv2d(_HEAD_WIDTH, _HEAD_WIDTH, 1)

    def forward(self, level: Tensor, coarser: Tensor | None, size: tuple[int, ...]) -> Tensor:
        return self.output(
            _resize(self.unit2(level if coarser is None else coarser + self.unit1(level)), size)
        )


class DPT(nn.Module):
    loss = staticmethod(functional.cross_entropy)

    def __init__(self) -> None:
        super().__init__()
        self.backbone = DINOv2()
        for index, width in enumerate((48, 96, 192, 384)):
            self.add_module(f"project{index}", nn.Conv2d(_WIDTH, width, 1))
            self.add_module(f"lateral{index + 1}", nn.Conv2d(width, _HEAD_WIDTH, 3, padding=1, bias=False))
            self.add_module(f"fusion{index + 1}", Fusion())
        self.resize0, self.resize1 = nn.ConvTranspose2d(48, 48, 4, 4), nn.ConvTranspose2d(96, 96, 2, 2)
        self.resize2, self.resize3 = nn.Identity(), nn.Conv2d(384, 384, 3, 2, 1)
        self.hidden, self.classifier = (
            nn.Conv2d(_HEAD_WIDTH, _HEAD_WIDTH, 3, padding=1),
            nn.Conv2d(_HEAD_WIDTH, 2, 1),
        )

    def forward(self, before: Tensor, after: Tensor) -> Tensor:
        grid, levels = [length // _PATCH for length in before.shape[2:]], []
        for index, tap in enumerate(self.backbone(torch.cat([before, after]))):
            level = torch.sub(*tap.chunk(2)).abs()
            for name in (f"project{index}", f"resize{index}", f"lateral{index + 1}"):
                level = self.get_submodule(name)(level)
            levels.append(level)
        features, sizes = None, [[8 * length for length in grid], *(level.shape[2:] for level in levels)]
        for index in (3, 2, 1, 0):
            features = self.get_submodule(f"fusion{index + 1}")(levels[index], features, sizes[index])
        return _resize(self.classifier(self.hidden(features).relu_()), before.shape[2:])
