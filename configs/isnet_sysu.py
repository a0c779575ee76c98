"""Trains ISNet on SYSU-CD.

    cdjax train --config=isnet_sysu

For a GPU or TPU: 150,000 steps. We have not run it to the end, so its time and score are unmeasured.
Its paper reports IoU 64.44 and F1 78.29.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import isnet_recipe


def get_config() -> ConfigDict:
    return isnet_recipe("data/SYSU-CD", constant_epochs=50, decay_epochs=50)
