"""Trains RCR on WHU-CD with 5% of the labels.

    cdjax train --config=rcr_whu

For a GPU or TPU: 56,560 steps. We have not run it to the end, so its time and score are unmeasured.
Published change IoU at 5 / 10 / 20 / 40% labels: 65.8 / 68.1 / 74.8 / 77.2 in UniMatch's README, and
67.89 / 78.86 / 77.59 / 83.53 in the BRT authors' runs (TGRS 2025).
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import thesis_recipe


def get_config() -> ConfigDict:
    config = thesis_recipe(root="data/WHU-CD-256")
    config.method.name = "rcr"
    config.method.rcr.update(weight=30.0, ramp_share=0.1)
    return config
