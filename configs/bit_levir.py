"""Trains BIT on LEVIR-CD, by its authors' code.

    cdjax train --config=bit_levir

For a GPU or TPU: 178,000 steps. We have not run it to the end, so its time and score are unmeasured.
ISNet's paper quotes IoU 80.68 and F1 89.31 for it.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import supervised_recipe


def get_config() -> ConfigDict:
    config = supervised_recipe("data/LEVIR-CD256", "bit", rate=0.01, epochs=200)
    config.data.update(vertical_flips=True, max_scale=1.2, blur_chance=1.0, blur_dates_alike=True)
    config.data.resampling = "bicubic"
    config.optimizer.update(name="sgd", weight_decay=5e-4, decay_power=1.0)
    config.train.kernel_deviation = 0.02
    return config
