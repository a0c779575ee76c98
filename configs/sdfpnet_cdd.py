"""Trains SDFPNet with colour transfer on CDD.

    cdjax train --config=sdfpnet_cdd

For a GPU or TPU: 150,000 steps. We have not run it to the end, so its time and score are unmeasured.
Its paper reports F2 94.19.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import sdfpnet_recipe


def get_config() -> ConfigDict:
    return sdfpnet_recipe("data/CDD")
