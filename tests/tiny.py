"""A network that compiles in a moment, and a config file that trains it."""

import flax.linen as nn

import cdjax
from cdjax.config.schema import default_config
from cdjax.methods import METHODS
from cdjax.models import NETWORKS
from cdjax.models.layers import Conv, ConvNorm, absolute_difference
from cdjax.models.network import Network, Output, Term, siamese, unperturbed
from cdjax.models.ops import resize


class Tiny(Network):
    width: int = 4

    loss_terms = (Term("cross_entropy"), Term("dice"))

    @nn.compact
    def __call__(self, before, after, train=False, perturb=unperturbed):
        backbone = ConvNorm(self.width, 3, stride=2, name="backbone")
        (dates,) = siamese(lambda images: [backbone(images, train)], before, after)
        features = ConvNorm(self.width, name="fuse")(perturb(absolute_difference(*dates)), train)
        logits = Conv(2, use_bias=True, name="classifier")(features)
        return Output(resize.bilinear(logits, before.shape[-3:-1]), features, dates=dates)


def register():
    if "tiny" not in NETWORKS:
        cdjax.register_network("tiny", Tiny)


def get_config():
    register()
    config = default_config()
    config.data.update(labeled_fraction=0.3, crop_size=32, workers=0)
    config.model.update(name="tiny", pretrained="")
    config.method.name = "mean_teacher"
    config.method.mean_teacher.decay = 0.5
    for name in METHODS:
        if "confidence" in config.method[name]:
            config.method[name].confidence = 0.6
    config.optimizer.learning_rate = 0.1
    config.train.update(steps=24, batch_size=4, checkpoint_every=5, log_every=1)
    config.eval.update(every=10, threshold=None)
    return config
