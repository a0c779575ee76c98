"""Holds the recipes that several configs share."""

from ml_collections import ConfigDict

from cdjax.config.schema import default_config
from cdjax.data import AS_PUBLISHED, QUICK
from cdjax.methods import METHODS
from cdjax.methods.method import WithTeacher


def thesis_recipe(root: str) -> ConfigDict:
    """Returns the network and schedule of the code of RCR, FPA and AdaSemiCD, with 5% of the labels."""
    config = default_config()
    config.data.update(AS_PUBLISHED)
    config.data.update(
        root=root, labeled_fraction=0.05, tile_size=256, crop_size=256, min_scale=0.5, max_scale=2.0
    )
    config.model.name = "pspnet"
    config.optimizer.update(name="sgd", learning_rate=0.01, backbone_factor=0.1, weight_decay=1e-4)
    config.train.update(epochs=80, batch_size=8)
    config.data.update(resampling="bicubic", cutout_size=17)
    config.eval.update(every_epochs=5, threshold=0.5, metric="mean_iou", test_scales=(1.0, 1.25))
    return config


def unimatch_recipe(root: str) -> ConfigDict:
    """Returns the recipe of UniMatch's own code, with DeepLabv3+."""
    config = thesis_recipe(root)
    config.model.name, config.method.name, config.method.unimatch.redraws = "deeplab", "unimatch", True
    config.data.update(min_scale=0.8, max_scale=1.2, resampling="bilinear")
    config.data.update(ignore_padding=True, black_padding=True)
    config.optimizer.update(learning_rate=0.02, backbone_factor=1.0)
    config.eval.update(every_epochs=1, metric="iou", test_scales=(1.0,))
    return config


def unimatch_v2_recipe(root: str) -> ConfigDict:
    """Returns the recipe of UniMatch V2's own code, with DINOv2-S."""
    config = unimatch_recipe(root)
    config.model.name, config.method.name = "dpt", "unimatch_v2"
    config.data.crop_size = 252
    config.optimizer.update(name="adamw", learning_rate=2e-4, backbone_factor=0.025, weight_decay=0.01)
    config.train.epochs = 60
    config.eval.tile_size = 256
    return config


def laptop_recipe(teacher_decay: float = 0.97) -> ConfigDict:
    """Returns a recipe with a small pretrained network, small crops, few steps and val's threshold."""
    config = default_config()
    config.data.update(
        crop_size=128, downscale=None, min_scale=0.75, max_scale=1.5, quarter_turns=True, color_jitter=0.2
    )
    config.data.ignore_padding = True
    config.model.name = "lite_fpn"
    config.method.name = "share_matching"
    for name, method in METHODS.items():
        # The papers' decay would outlast the run.
        if issubclass(method, WithTeacher) and "decay" in config.method[name]:
            config.method[name].decay = teacher_decay
    config.optimizer.update(name="adamw", learning_rate=2e-3, weight_decay=0.01, warmup_share=0.03)
    config.train.update(steps=500, batch_size=4, checkpoint_every=50, log_every=10)
    config.eval.update(every=100, tile_size=512, threshold=None)
    return config


def few_label_recipe() -> ConfigDict:
    """Returns a longer, planned `laptop_recipe`: first on labels alone, then with a teacher."""
    config = laptop_recipe(teacher_decay=0.99)
    config.data.update(color_jitter=0.3, band_jitter=0.075, crop_size=None, seek_change=None)
    config.plan.width = QUICK.width
    config.method.name = "self_training"
    # A superpixel is often larger than a house, which a majority would erase.
    config.method.region_snapping.update(fill_share=0.8, erase_share=0.0)
    config.optimizer.update(learning_rate=1e-3, backbone_factor=0.3, max_gradient_norm=2.0)
    config.train.update(
        steps=None, epochs=None, fixed_statistics="all", labels_alone_share=None, checkpoint_every=200
    )
    config.train.gap_weight = 2.0
    config.eval.update(every=None, every_epochs=None, tile_size=None, threshold_confidence=0.95)
    return config


def supervised_recipe(root: str, network: str, rate: float, epochs: int, batch_size: int = 8) -> ConfigDict:
    """Returns a recipe with all labels, whole tiles of 256 px, and Adam at a constant rate."""
    config = default_config()
    config.data.update(AS_PUBLISHED)
    config.data.update(root=root, tile_size=256, crop_size=256, min_scale=1.0, max_scale=1.0)
    config.model.name = network
    config.optimizer.update(name="adamw", learning_rate=rate, weight_decay=0.0, decay_power=0.0)
    config.train.update(epochs=epochs, batch_size=batch_size)
    config.eval.every_epochs = 1
    return config


def isnet_recipe(root: str, constant_epochs: int, decay_epochs: int, batch_size: int = 8) -> ConfigDict:
    """Returns ISNet's recipe. The paper names the augmentations, but the crops' scales are our own."""
    epochs = constant_epochs + decay_epochs
    config = supervised_recipe(root, "isnet", 1e-4, epochs, batch_size)
    config.data.update(vertical_flips=True, max_scale=1.2, blur_chance=1.0, blur_dates_alike=True)
    config.train.kernel_deviation, config.eval.metric = 0.02, "mean_f1"
    config.optimizer.update(momentum=0.5, constant_share=constant_epochs / epochs, decay_power=1.0)
    return config


def mafnet_recipe(root: str) -> ConfigDict:
    config = supervised_recipe(root, "mafnet", 1e-4, epochs=100, batch_size=16)
    config.data.max_rotation = 15.0
    return config


def sdfpnet_recipe(root: str) -> ConfigDict:
    """Returns SDFPNet's recipe. The optimiser and the augmentations' strengths are our own."""
    config = supervised_recipe(root, "sdfpnet", 1e-3, epochs=120)
    config.data.update(max_shift=0.0625, min_scale=0.9, max_scale=1.1, max_rotation=45.0, ignore_padding=True)
    config.optimizer.update(drop_share=50 / 120, drop_factor=0.9)
    config.eval.metric = "f2"
    return config
