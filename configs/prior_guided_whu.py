"""Trains one model, guided by text queries' priors, on WHU-CD with 5% of the labels.

    cdjax priors data/WHU-CD-256 --out=data/WHU-CD-256-text --query="house, building"
    cdjax train --config=prior_guided_whu

For a GPU or TPU. We have not run it, so its time and score are unmeasured.
The method is our own reading, and the thesis gives no score.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import thesis_recipe


def get_config() -> ConfigDict:
    config = thesis_recipe(root="data/WHU-CD-256")
    config.data.priors = "data/WHU-CD-256-text"
    config.method.name = "prior_guided"
    config.method.prior_guided.prior_weight = 0.1
    return config
