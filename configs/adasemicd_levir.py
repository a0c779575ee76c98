"""Trains AdaSemiCD on LEVIR-CD with 5% of the labels.

    cdjax train --config=adasemicd_levir

For a GPU or TPU: 67,680 steps. We have not run it to the end, so its time and score are unmeasured.
The method's formulas are our own reading, and the thesis gives no score.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import thesis_recipe


def get_config() -> ConfigDict:
    config = thesis_recipe(root="data/LEVIR-CD256")
    config.method.name = "adasemicd"
    config.method.adasemicd.update(fusion=True, adaptive_ema=True)
    return config
