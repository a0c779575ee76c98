"""Trains SeMask-CD on CL-CD, since its paper's data is not public.

    cdjax train --config=semask_clcd

For a GPU or TPU: 180,000 steps. We have not run it to the end, so its time and score are unmeasured.
No figure is published for this data set.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import supervised_recipe


def get_config() -> ConfigDict:
    # The paper prints a rate of 1e-2 and a weight decay of 6e-5, which we take to be swapped.
    config = supervised_recipe("data/CL-CD", "semask", rate=6e-5, epochs=1000)
    config.optimizer.update(weight_decay=1e-2, warmup_share=0.01, decay_power=0.9)
    config.eval.every_epochs = 10
    return config
