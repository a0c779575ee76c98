"""The recipes that several configs share."""

from ml_collections import ConfigDict

from cdjax.config.schema import default_config
from cdjax.methods import METHODS


def thesis_recipe(root: str) -> ConfigDict:
    """The network and schedule of RCR, FPA and AdaSemiCD, from their authors' code, with 5% of the labels."""
    config = default_config()
    config.data.update(
        root=root, labeled_fraction=0.05, tile_size=256, crop_size=256, min_scale=0.5, max_scale=2.0
    )
    config.model.name = "pspnet"
    config.optimizer.update(name="sgd", learning_rate=0.01, backbone_factor=0.1, weight_decay=1e-4)
    config.train.update(epochs=80, batch_size=8)
    config.eval.update(every_epochs=5, threshold=0.5)
    return config


def laptop_recipe(teacher_decay: float = 0.97) -> ConfigDict:
    """A small pretrained network, small crops and few steps, with the threshold chosen on val."""
    config = default_config()
    config.data.update(
        crop_size=128, downscale=None, min_scale=0.75, max_scale=1.5, quarter_turns=True, color_jitter=0.2
    )
    config.data.ignore_padding = True
    config.model.name = "lite_fpn"
    config.method.name = "share_matching"
    for name in METHODS:
        if "decay" in config.method[name]:  # The papers' decay would outlast the run.
            config.method[name].decay = teacher_decay
    config.optimizer.update(name="adamw", learning_rate=2e-3, weight_decay=0.01, warmup_share=0.03)
    config.train.update(steps=500, batch_size=4, checkpoint_every=50, log_every=10)
    config.eval.update(every=100, tile_size=512, threshold=None)
    return config
