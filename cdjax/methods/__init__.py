"""Lists the training methods, by the name that `method.name` gives them."""

from cdjax.methods.fixmatch import FixMatch
from cdjax.methods.fpa import FPA
from cdjax.methods.mean_teacher import MeanTeacher
from cdjax.methods.method import Method
from cdjax.methods.prior_guided import PriorGuided
from cdjax.methods.rcr import RCR
from cdjax.methods.self_training import SelfTraining
from cdjax.methods.share_matching import ShareMatching
from cdjax.methods.supervised import Supervised
from cdjax.methods.teacher_student import AdaptiveAugmentation, AdaptiveThreshold, AdaSemiCD, RegionSnapping
from cdjax.methods.unimatch import UniMatch
from cdjax.methods.unimatch_v2 import UniMatchV2

METHODS: dict[str, type[Method]] = {
    "adaptive_augmentation": AdaptiveAugmentation,
    "adaptive_threshold": AdaptiveThreshold,
    "adasemicd": AdaSemiCD,
    "fixmatch": FixMatch,
    "fpa": FPA,
    "mean_teacher": MeanTeacher,
    "prior_guided": PriorGuided,
    "rcr": RCR,
    "region_snapping": RegionSnapping,
    "self_training": SelfTraining,
    "share_matching": ShareMatching,
    "supervised": Supervised,
    "unimatch": UniMatch,
    "unimatch_v2": UniMatchV2,
}
