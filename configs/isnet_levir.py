"""Trains ISNet on LEVIR-CD.

    cdjax train --config=isnet_levir

For a GPU or TPU: 133,500 steps. We have not run it to the end, so its time and score are unmeasured.
Its paper reports IoU 82.35 and F1 90.32.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import isnet_recipe


def get_config() -> ConfigDict:
    return isnet_recipe("data/LEVIR-CD256", constant_epochs=200, decay_epochs=100, batch_size=16)
