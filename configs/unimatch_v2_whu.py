"""Trains UniMatch V2 with DINOv2-S on WHU-CD with 5% of the labels.

    cdjax train --config=unimatch_v2_whu

For a GPU or TPU. We have not run it to the end, so its time and score are unmeasured.
Published change IoU with DINOv2-B (--config.model.dpt.size=base) at 5 / 10 / 20 / 40% labels, from its
README, which takes the best epoch on test: - / - / 87.9 / 88.6.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import unimatch_v2_recipe


def get_config() -> ConfigDict:
    return unimatch_v2_recipe(root="data/WHU-CD-256")
