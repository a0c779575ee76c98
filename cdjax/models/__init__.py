"""Lists the networks, by the name that `model.name` gives them."""

from cdjax.models.bit import BIT
from cdjax.models.deeplab import DeepLab
from cdjax.models.dino_fpn import DinoFPN
from cdjax.models.dpt import DPT
from cdjax.models.fully_convolutional import FCEarlyFusion, FCSiamConc, FCSiamDiff
from cdjax.models.ifn import IFN
from cdjax.models.isnet import ISNet, ISNetLW
from cdjax.models.lite_fpn import LiteFPN
from cdjax.models.mafnet import MAFNet
from cdjax.models.network import Network
from cdjax.models.pspnet import PSPNet
from cdjax.models.sdfpnet import DFPNet, SDFPNet
from cdjax.models.semask import SeMaskCD
from cdjax.models.snunet import SNUNet
from cdjax.models.stanet import STANet

NETWORKS: dict[str, type[Network]] = {
    "bit": BIT,
    "deeplab": DeepLab,
    "dfpnet": DFPNet,
    "dino_fpn": DinoFPN,
    "dpt": DPT,
    "fc_ef": FCEarlyFusion,
    "fc_siam_conc": FCSiamConc,
    "fc_siam_diff": FCSiamDiff,
    "ifn": IFN,
    "isnet": ISNet,
    "isnet_lw": ISNetLW,
    "lite_fpn": LiteFPN,
    "mafnet": MAFNet,
    "pspnet": PSPNet,
    "sdfpnet": SDFPNet,
    "semask": SeMaskCD,
    "snunet": SNUNet,
    "stanet": STANet,
}
