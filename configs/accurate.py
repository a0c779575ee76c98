"""Adds frozen DINOv2-S features to `quick`'s recipe, on enlarged images. It downloads 88 MB once.

    cdjax train --config=accurate --config.data.root=DIR

About 30 minutes on one CPU core. docs/results.md says what has been measured.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import few_label_recipe


def get_config() -> ConfigDict:
    config = few_label_recipe()
    config.model.name = "dino_fpn"
    config.model.dino_fpn.zoom = 1.5
    config.data.crop_size = 96  # Enlarged, it costs about as much as quick's 128 px.
    config.train.steps = 1500
    config.eval.every = 300
    return config
