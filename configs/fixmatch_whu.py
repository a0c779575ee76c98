"""Trains FixMatch on WHU-CD with 5% of the labels.

    cdjax train --config=fixmatch_whu

For a GPU or TPU: 56,560 steps. We have not run it to the end, so its time and score are unmeasured.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import thesis_recipe


def get_config() -> ConfigDict:
    config = thesis_recipe(root="data/WHU-CD-256")
    config.method.name = "fixmatch"
    config.method.fixmatch.confidence = 0.95
    return config
