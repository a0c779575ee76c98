"""Trains with the thesis's adaptive augmentation on LEVIR-CD with 5% of the labels.

    cdjax train --config=adaptive_augmentation_levir

For a GPU or TPU: 67,680 steps. We have not run it to the end, so its time and score are unmeasured.
The method's formulas are our own reading, and the thesis gives no score.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import thesis_recipe


def get_config() -> ConfigDict:
    config = thesis_recipe(root="data/LEVIR-CD256")
    config.method.name = "adaptive_augmentation"
    config.method.adaptive_augmentation.update(
        adaptive_operations=True, adaptive_strength=True, adaptive_cutmix=True
    )
    return config
