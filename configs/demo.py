"""Trains a short `brief` on synthetic scenes that cdjax draws. It needs no data and no download.

    cdjax train --config=demo

A few minutes on 2 CPU cores, to a test IoU above 0.6, which says nothing about real imagery.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import laptop_recipe


def get_config() -> ConfigDict:
    config = laptop_recipe(teacher_decay=0.9)
    config.data.update(root="synthetic:", labeled_fraction=0.25, crop_size=96)
    config.data.update(min_scale=0.9, max_scale=1.2)  # All of these scenes have one resolution.
    config.optimizer.update(learning_rate=4e-3, constant_share=0.6)  # So few steps need the full rate.
    config.train.update(steps=160, log_every=5)
    config.train.fixed_statistics = "backbone"  # It scores the same, and compiles sooner.
    config.eval.every = 40
    return config
