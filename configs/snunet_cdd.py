"""Trains SNUNet-CD on CDD, by its authors' code.

    cdjax train --config=snunet_cdd

For a GPU or TPU: 62,500 steps. We have not run it to the end, so its time and score are unmeasured.
SDFPNet's paper reports F2 87.47 for it.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import supervised_recipe


def get_config() -> ConfigDict:
    config = supervised_recipe("data/CDD", "snunet", rate=1e-3, epochs=100, batch_size=16)
    config.data.quarter_turns = True
    config.optimizer.update(weight_decay=0.01, drop_share=8 / 100, drop_factor=0.5, drops_repeatedly=True)
    return config
