"""Recognises the checkpoints that the papers' own code saves, by their tensors' names and shapes."""

import dataclasses
import re
from pathlib import Path
from typing import NamedTuple

from flax import traverse_util

from cdjax.models.backbones.resnet import DESIGNS, STEMS
from cdjax.models.bit import BIT
from cdjax.models.deeplab import DeepLab
from cdjax.models.dpt import DPT
from cdjax.models.fully_convolutional import FCEarlyFusion, FCSiamConc, FCSiamDiff
from cdjax.models.ifn import IFN
from cdjax.models.isnet import ISNet, ISNetLW
from cdjax.models.network import Network, Variables, variable_shapes
from cdjax.models.pspnet import PSPNet
from cdjax.models.sdfpnet import DFPNet
from cdjax.models.snunet import SNUNet
from cdjax.models.stanet import STANet
from cdjax.models.weights import names
from cdjax.models.weights.torch_file import Tensors, read_tensors
from cdjax.runtime import name_some, require


@dataclasses.dataclass(frozen=True)
class Family:
    title: str
    prefixes: tuple[str, ...]
    """Only this family has tensors whose names start with these."""
    rules: names.Rules
    networks: tuple[Network, ...]
    dropped: tuple[str, ...] = ()
    """Prediction does not use the tensors whose names start with these."""


_PSPNETS = tuple(PSPNet(depth=depth, stem=stem) for depth in (50, 101) for stem in STEMS)
_ISNETS = tuple(ISNet(backbone=design) for design in DESIGNS)
_LIGHT_ISNETS = tuple(ISNetLW(width=width) for width in (128, 192, 256, 384))
_FC_NETWORKS = FCEarlyFusion(), FCSiamConc(), FCSiamDiff()
_FAMILIES = (
    Family("FPA or RCR", ("encoder.base.",), names.PSPNET, _PSPNETS, ("aux_decoders.",)),
    Family("UniMatch", ("head.b0.", "head.project."), names.DEEPLAB, (DeepLab(), DeepLab(depth=101))),
    Family("UniMatch V2", ("head.scratch.",), names.DPT, (DPT(), DPT(size="base"))),
    Family("ISNet", ("align_1.", "conv_4to3."), names.ISNET, _ISNETS, ("resnet.fc.",)),
    Family("ISNet-lw", ("cnn1.", "cnn2."), names.ISNET, _LIGHT_ISNETS),
    Family("LSNet", ("FPN.diff_convs.",), names.LSNET, (DFPNet(style="none"),)),
    Family("FC-EF or FC-Siam", ("upconv4.", "conv43d."), names.FULLY_CONVOLUTIONAL, _FC_NETWORKS),
    Family("BIT", ("conv_a.",), names.BIT, (BIT(),), ("resnet.layer4.", "resnet.fc.")),
    Family("STANet", ("decoder.dr2.", "Self_Att."), names.STANET, (STANet(),)),
    Family("SNUNet-CD", ("conv0_4.",), names.SNUNET, (SNUNet(),)),
    Family("IFN", ("t1_base.",), names.IFN, (IFN(),), ("t2_base.", "ca1.", "bn_ca")),
)
_COUNTER = "num_batches_tracked"


class Imported(NamedTuple):
    family: Family
    network: Network
    variables: Variables
    dropped: list[str]


def read_checkpoint(path: Path, averaged: bool = False) -> Imported:
    """Reads a checkpoint, and refuses it if any tensor is missing or has no known purpose."""
    tensors: Tensors = {}
    # STANet's authors save its features and its attention apart.
    for file in {path, *(Path(re.sub(r"(?<=net_)[FA](?=\.pth$)", part, str(path))) for part in "FA")}:
        require(file.is_file(), f"There is no file {file}. Name a checkpoint of PyTorch, with all its files.")
        tensors |= read_tensors(file, averaged)
    families = [each for each in _FAMILIES if any(name.startswith(each.prefixes) for name in tensors)]
    require(
        families,
        f"{path} is no checkpoint of {', '.join(each.title for each in _FAMILIES)}: it holds "
        f"{name_some(list(tensors), 3) or 'no tensors'}. A backbone's file goes in model.pretrained.",
    )
    family = families[0]
    dropped = [name for name in tensors if name.startswith(family.dropped) or name.endswith(_COUNTER)]
    kept = {name: tensor for name, tensor in tensors.items() if name not in dropped}
    translated = names.translate(kept, family.rules)
    network, shapes = _best_fit(family, translated)

    complaint = f"{path} looks like a checkpoint of {family.title}"
    places = traverse_util.flatten_dict(shapes, sep=".")
    unplaced = [
        name for name, tensor in kept.items() if names.place(name, tensor, family.rules) not in places
    ]
    remedy = "Save it with the authors' code."
    require(not unplaced, f"{complaint}, which has no place for {name_some(unplaced)}. {remedy}")
    require(len(translated) == len(kept), f"{complaint}, and holds some layer twice. Save one model alone.")
    variables = names.fill(shapes, translated, f"{complaint}, and is not a whole one.")
    return Imported(family, network, variables, dropped)


def _best_fit(family: Family, tensors: Tensors) -> tuple[Network, Variables]:
    def listing(flat: Variables) -> set[tuple[str, tuple[int, ...]]]:
        return {(path, leaf.shape) for path, leaf in flat.items()}

    tried = []
    for network in family.networks:
        shapes = variable_shapes(network, 3)
        misfits = listing(traverse_util.flatten_dict(shapes, sep=".")) ^ listing(tensors)
        tried.append((len(misfits), network, shapes))
        if not misfits:
            break
    return min(tried, key=lambda each: each[0])[1:]
