"""Trains IFN on CDD.

    cdjax train --config=ifn_cdd

For a GPU or TPU: 125,000 steps. We have not run it to the end, so its time and score are unmeasured.
Its authors released no training script, so this recipe is our own. MAFNet's paper reports F1 79.15 for it.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import supervised_recipe


def get_config() -> ConfigDict:
    return supervised_recipe("data/CDD", "ifn", rate=1e-4, epochs=100)
