"""Trains UniMatch with DeepLabv3+ on WHU-CD with 5% of the labels.

    cdjax train --config=unimatch_whu

For a GPU or TPU: 56,560 steps. We have not run it to the end, so its time and score are unmeasured.
Published change IoU at 5 / 10 / 20 / 40% labels, from its README, which takes the best epoch on test:
80.2 / 81.7 / 81.7 / 85.1.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import thesis_recipe


def get_config() -> ConfigDict:
    config = thesis_recipe(root="data/WHU-CD-256")
    config.method.name = "unimatch"
    config.model.name = "deeplab"
    config.data.update(min_scale=0.8, max_scale=1.2, ignore_padding=True)
    config.optimizer.update(learning_rate=0.02, backbone_factor=1.0)
    return config
