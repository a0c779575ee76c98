"""Trains MAFNet on SYSU-CD.

    cdjax train --config=mafnet_sysu

For a GPU or TPU: 75,000 steps. We have not run it to the end, so its time and score are unmeasured.
Its paper reports F1 80.56.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import mafnet_recipe


def get_config() -> ConfigDict:
    return mafnet_recipe("data/SYSU-CD")
