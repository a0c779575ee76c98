"""Trains SDFPNet with colour transfer on SYSU-CD.

    cdjax train --config=sdfpnet_sysu

For a GPU or TPU: 180,000 steps. We have not run it to the end, so its time and score are unmeasured.
Its paper reports F2 79.71.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import sdfpnet_recipe


def get_config() -> ConfigDict:
    return sdfpnet_recipe("data/SYSU-CD")
