"""Trains with pseudo-labels snapped to SAM's masks, on LEVIR-CD with 5% of the labels.

    cdjax priors data/LEVIR-CD256 --out=data/LEVIR-CD256-sam --sam
    cdjax train --config=region_snapping_levir

For a GPU or TPU. We have not run it, so its time and score are unmeasured.
The method is our own reading, and the thesis gives no score.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import thesis_recipe


def get_config() -> ConfigDict:
    config = thesis_recipe(root="data/LEVIR-CD256")
    config.data.priors = "data/LEVIR-CD256-sam"
    config.method.name = "region_snapping"
    return config
