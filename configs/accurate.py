"""Adds frozen DINOv2-S features to `quick`'s recipe, on enlarged images. It downloads 88 MB once.

    cdjax train DIR --config=accurate

About 25 minutes on one CPU core. docs/results.md says what has been measured.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import few_label_recipe


def get_config() -> ConfigDict:
    config = few_label_recipe()
    config.model.name = "dino_fpn"
    config.plan.update(width=44.0, crop_size=144, steps=1500)
    return config
