"""The networks, by the name that `model.name` gives them."""

from cdjax.models.deeplab import DeepLab
from cdjax.models.lite_fpn import LiteFPN
from cdjax.models.network import Network
from cdjax.models.pspnet import PSPNet

NETWORKS: dict[str, type[Network]] = {"deeplab": DeepLab, "lite_fpn": LiteFPN, "pspnet": PSPNet}
