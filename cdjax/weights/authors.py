"""Recognises the checkpoints that the papers' own code saves, by their tensors' names."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

from flax import traverse_util

from cdjax.errors import UserError, name_some, require
from cdjax.models.deeplab import DeepLab
from cdjax.models.network import Network, Variables, variable_shapes
from cdjax.models.pspnet import PSPNet
from cdjax.weights import names
from cdjax.weights.torch_file import Tensors, read_tensors


@dataclasses.dataclass(frozen=True)
class Family:
    title: str
    rules: names.Rules
    networks: tuple[Network, ...]
    dropped: tuple[str, ...] = ()
    """How the names start of the tensors that only training uses."""


_FAMILIES = (
    Family("FPA or RCR", names.PSPNET, (PSPNet(), PSPNet(depth=101)), dropped=("aux_decoders.",)),
    Family("UniMatch", names.DEEPLAB, (DeepLab(), DeepLab(depth=101))),
)
_COUNTER = "num_batches_tracked"


class Imported(NamedTuple):
    family: Family
    network: Network
    variables: Variables
    dropped: list[str]


def read_checkpoint(path: Path) -> Imported:
    """Every tensor of the file's model must be used or known to be of no use, and none may be missing."""
    require(path.is_file(), f"There is no file {path}. Name a checkpoint of PyTorch.")
    tensors = read_tensors(path)
    family = max(_FAMILIES, key=lambda each: len(tensors) - len(_strangers(tensors, each, each.networks[-1])))
    dropped = [name for name in tensors if name.startswith(family.dropped) or name.endswith(_COUNTER)]
    kept = {name: tensor for name, tensor in tensors.items() if name not in dropped}
    # The smallest network that has a place for the most tensors.
    network = min(family.networks, key=lambda each: len(_strangers(kept, family, each)))
    strangers = _strangers(kept, family, network)
    if 2 * len(strangers) >= len(kept):
        raise UserError(
            f"{path} is no checkpoint of {', nor of '.join(each.title for each in _FAMILIES)}: it holds "
            f"{name_some(strangers, 3) or 'no tensors'}. A backbone's file goes in model.pretrained."
        )
    complaint = f"{path} looks like a checkpoint of {family.title}"
    require(
        not strangers,
        f"{complaint}, which has no place for {name_some(strangers)}. Save it with the authors' code.",
    )
    translated = names.translate(kept, family.rules)
    require(len(translated) == len(kept), f"{complaint}, and holds some layer twice. Save one model alone.")
    variables = names.fill(variable_shapes(network, 3), translated, f"{complaint}, and is not a whole one.")
    return Imported(family, network, variables, dropped)


def _strangers(tensors: Tensors, family: Family, network: Network) -> list[str]:
    places = traverse_util.flatten_dict(variable_shapes(network, 3), sep=".")
    return [name for name, tensor in tensors.items() if names.place(name, tensor, family.rules) not in places]
