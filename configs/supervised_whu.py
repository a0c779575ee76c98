"""Trains the baseline of fpa_whu: the same network on the same 5% of WHU-CD's labels alone.

    cdjax train --config=supervised_whu

For a GPU or TPU: 3,040 steps. We have not run it to the end, so its time and score are unmeasured.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import thesis_recipe


def get_config() -> ConfigDict:
    config = thesis_recipe(root="data/WHU-CD-256")
    config.method.name = "supervised"
    return config
