"""Trains UniMatch with DeepLabv3+ on WHU-CD with 5% of the labels.

    cdjax train --config=unimatch_whu

For a GPU or TPU: 56,560 steps. We have not run it to the end, so its time and score are unmeasured.
Published change IoU at 5 / 10 / 20 / 40% labels, from its README, which takes the best epoch on test:
80.2 / 81.7 / 81.7 / 85.1.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import unimatch_recipe


def get_config() -> ConfigDict:
    return unimatch_recipe("data/WHU-CD-256")
