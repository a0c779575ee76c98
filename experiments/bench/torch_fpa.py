"""FPA's network and train step in eager PyTorch: the baseline that cdjax is timed against.

Written from the paper and from the shapes of its authors' checkpoints, whose tensor names it keeps.
tests/parity holds it to the same parity case as cdjax.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional


def conv(inputs: int, outputs: int, size: int = 1, stride: int = 1, dilation: int = 1) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, size, stride, dilation * (size // 2), dilation, bias=False)


def conv_norm_relu(inputs: int, outputs: int, size: int = 1, stride: int = 1) -> list[nn.Module]:
    return [conv(inputs, outputs, size, stride), nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)]


class Bottleneck(nn.Module):
    def __init__(self, inputs: int, width: int, stride: int, dilation: int) -> None:
        super().__init__()
        self.conv1, self.bn1 = conv(inputs, width), nn.BatchNorm2d(width)
        self.conv2, self.bn2 = conv(width, width, 3, stride, dilation), nn.BatchNorm2d(width)
        self.conv3, self.bn3 = conv(width, 4 * width), nn.BatchNorm2d(4 * width)
        self.downsample = nn.Sequential()
        if inputs != 4 * width:
            self.downsample.extend([conv(inputs, 4 * width, 1, stride), nn.BatchNorm2d(4 * width)])

    def forward(self, images: Tensor) -> Tensor:
        branch = self.bn1(self.conv1(images)).relu_()
        branch = self.bn2(self.conv2(branch)).relu_()
        return self.bn3(self.conv3(branch)).add_(self.downsample(images)).relu_()


def backbone() -> nn.Sequential:
    stem = nn.Sequential()
    for number, shape in enumerate([(3, 64, 3, 2), (64, 64, 3), (64, 128, 3)], 1):
        for name, layer in zip(("conv", "bn", "relu"), conv_norm_relu(*shape), strict=True):
            stem.add_module(f"{name}{number}", layer)
    stages, inputs = [nn.Sequential(stem, nn.MaxPool2d(3, 2, 1))], 128
    for width, blocks, stride, first_dilation, dilation in [
        (64, 3, 1, 1, 1),
        (128, 4, 2, 1, 1),
        (256, 6, 1, 1, 2),
        (512, 3, 1, 2, 4),
    ]:
        rest = [Bottleneck(4 * width, width, 1, dilation) for _ in range(blocks - 1)]
        stages.append(nn.Sequential(Bottleneck(inputs, width, stride, first_dilation), *rest))
        inputs = 4 * width
    return nn.Sequential(*stages)


class PyramidPooling(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.stages = nn.ModuleList(
            nn.Sequential(nn.AdaptiveAvgPool2d(cells), *conv_norm_relu(2048, 512)) for cells in (1, 2, 3, 6)
        )
        self.bottleneck = nn.Sequential(*conv_norm_relu(4096, 512, 3))

    def forward(self, images: Tensor) -> Tensor:
        levels = [
            functional.interpolate(stage(images), images.shape[2:], mode="bilinear") for stage in self.stages
        ]
        return self.bottleneck(torch.cat([images, *levels], 1))


class PSPNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = nn.ModuleDict({"base": backbone(), "psp": PyramidPooling()})
        enlarge = nn.Upsample(scale_factor=8, mode="bilinear")
        upsample = nn.Sequential(conv(512, 32, 3), nn.ReLU(inplace=True), enlarge, conv(32, 2))
        self.decoder = nn.ModuleDict({"upsample": upsample})

    def forward(self, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
        """Logits and change features."""
        features = self.encoder["psp"]((self.encoder["base"](before) - self.encoder["base"](after)).abs())
        return self.decoder["upsample"](features), features


def sgd(network: PSPNet, rate: float) -> torch.optim.SGD:
    head = [*network.encoder["psp"].parameters(), *network.decoder.parameters()]
    groups = [{"params": head}, {"params": network.encoder["base"].parameters(), "lr": rate / 10}]
    return torch.optim.SGD(groups, rate, momentum=0.9, weight_decay=1e-4)


def feature_alignment(features: Tensor, probabilities: Tensor, confidence: float) -> Tensor:
    members = (functional.interpolate(probabilities, features.shape[2:]) >= confidence).float()
    counts = members.sum((2, 3)).T
    centres = torch.einsum("bkhw,bchw->kbc", members, features) / (counts[..., None] + 1e-5)
    directions = functional.normalize(centres, dim=-1)
    both_present = (counts[:, :, None] > 0) & (counts[:, None] > 0)
    return ((1 - directions @ directions.mT) / 2 * both_present).mean()


def train_step(
    network: Callable, optimizer: torch.optim.SGD, batch: dict, confidence: float = 0.95
) -> Tensor:
    """One step on normalised NCHW views. Returns the supervised loss and the two alignment losses."""
    logits, _ = network(*batch["labeled"])
    with torch.no_grad():
        probabilities = network(*batch["weak"])[0].softmax(1)
        highest, pseudo_label = probabilities.max(1)
    strong_logits, features = network(*batch["strong"])
    per_pixel = functional.cross_entropy(strong_logits, pseudo_label, reduction="none")
    losses = torch.stack(
        [
            functional.cross_entropy(logits, batch["label"]),
            (per_pixel * (highest >= confidence)).mean(),
            feature_alignment(features, probabilities, confidence),
        ]
    )
    optimizer.zero_grad()
    losses.sum().backward()
    optimizer.step()
    return losses.detach()


def to_torch(pixels: dict) -> dict:
    """A cdjax batch whose images are already normalised, in PyTorch's layout."""
    views = {"labeled": pixels["labeled"], **pixels.get("unlabeled", {})}
    batch: dict = {
        name: [torch.tensor(view[date]).permute(0, 3, 1, 2).contiguous() for date in ("before", "after")]
        for name, view in views.items()
        if name != "valid"
    }
    return {**batch, "label": torch.tensor(pixels["labeled"]["label"]).long()}
