"""Trains RCR on LEVIR-CD with 5% of the labels.

    cdjax train --config=rcr_levir

For a GPU or TPU: 67,680 steps. We have not run it to the end, so its time and score are unmeasured.
Published change IoU at 5 / 10 / 20 / 40% labels: 72.5 / 75.5 / 76.2 / 77.2 in UniMatch's README, and
75.43 / 76.68 / 78.88 / 78.41 in the BRT authors' runs (TGRS 2025).
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import thesis_recipe


def get_config() -> ConfigDict:
    config = thesis_recipe(root="data/LEVIR-CD256")
    config.method.name = "rcr"
    config.method.rcr.update(weight=30.0, ramp_share=0.1)
    return config
