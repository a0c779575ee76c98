"""Trains FPA on LEVIR-CD with 5% of the labels.

    cdjax train --config=fpa_levir

For a GPU or TPU: 67,680 steps. We have not run it to the end, so its time and score are unmeasured.
Published change IoU at 5 / 10 / 20 / 40% labels, from the BRT authors' runs of FPA (TGRS 2025):
75.83 / 77.23 / 78.69 / 78.31.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import thesis_recipe


def get_config() -> ConfigDict:
    config = thesis_recipe(root="data/LEVIR-CD256")
    config.method.name = "fpa"
    config.method.fpa.confidence = 0.95
    return config
