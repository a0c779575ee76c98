"""Trains MAFNet on CDD.

    cdjax train --config=mafnet_cdd

For a GPU or TPU: 62,500 steps. We have not run it to the end, so its time and score are unmeasured.
Its paper reports F1 95.02.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import mafnet_recipe


def get_config() -> ConfigDict:
    return mafnet_recipe("data/CDD")
