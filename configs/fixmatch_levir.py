"""Trains FixMatch on LEVIR-CD with 5% of the labels.

    cdjax train --config=fixmatch_levir

For a GPU or TPU: 67,680 steps. We have not run it to the end, so its time and score are unmeasured.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import thesis_recipe


def get_config() -> ConfigDict:
    config = thesis_recipe(root="data/LEVIR-CD256")
    config.method.name = "fixmatch"
    config.method.fixmatch.confidence = 0.95
    return config
