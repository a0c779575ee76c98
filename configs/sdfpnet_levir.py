"""Trains SDFPNet with colour transfer on LEVIR-CD.

    cdjax train --config=sdfpnet_levir

For a GPU or TPU: 106,800 steps. We have not run it to the end, so its time and score are unmeasured.
Its paper reports F2 85.62.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import sdfpnet_recipe


def get_config() -> ConfigDict:
    return sdfpnet_recipe("data/LEVIR-CD256")
