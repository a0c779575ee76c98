"""Trains with pseudo-labels snapped to SAM's masks, on WHU-CD with 5% of the labels.

    cdjax priors data/WHU-CD-256 --out=data/WHU-CD-256-sam --sam
    cdjax train --config=region_snapping_whu

For a GPU or TPU. We have not run it, so its time and score are unmeasured.
The method is our own reading, and the thesis gives no score.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import thesis_recipe


def get_config() -> ConfigDict:
    config = thesis_recipe(root="data/WHU-CD-256")
    config.data.priors = "data/WHU-CD-256-sam"
    config.method.name = "region_snapping"
    return config
