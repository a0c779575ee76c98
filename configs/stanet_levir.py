"""Trains STANet on LEVIR-CD, by its authors' code.

    cdjax train --config=stanet_levir

For a GPU or TPU: 178,000 steps. We have not run it to the end, so its time and score are unmeasured.
It is the variant with a pyramid of attention (PAM).
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import supervised_recipe


def get_config() -> ConfigDict:
    config = supervised_recipe("data/LEVIR-CD256", "stanet", rate=1e-3, epochs=200)
    config.data.max_rotation = 15.0
    config.optimizer.update(momentum=0.5, constant_share=0.5, decay_power=1.0)
    return config
