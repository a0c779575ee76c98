"""Trains ISNet on CDD.

    cdjax train --config=isnet_cdd

For a GPU or TPU: 250,000 steps. We have not run it to the end, so its time and score are unmeasured.
Its paper reports IoU 90.12 and F1 94.80.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import isnet_recipe


def get_config() -> ConfigDict:
    return isnet_recipe("data/CDD", constant_epochs=50, decay_epochs=150)
