"""`quick`'s recipe with frozen DINOv2-S features joined in, on enlarged images. It downloads 88 MB once.

    cdjax train --config=accurate --config.data.root=DIR

About 30 minutes on one core of an AMD EPYC (Zen 5). docs/methods.md says what has been measured.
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
