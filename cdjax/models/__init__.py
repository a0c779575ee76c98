"""The networks, by the name that `model.name` gives them."""

from cdjax.models.lite_fpn import LiteFPN
from cdjax.models.network import Network
from cdjax.models.pspnet import PSPNet

NETWORKS: dict[str, type[Network]] = {"lite_fpn": LiteFPN, "pspnet": PSPNet}
