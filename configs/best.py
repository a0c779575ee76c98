"""Scales `accurate` up for one GPU: DINOv2 itself is trained, on larger crops and batches.

    cdjax train DIR --config=best

It has not been tuned, timed or scored on a GPU. docs/results.md has a cut-down form's scores.
Compare it with `accurate` on val.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import few_label_recipe


def get_config() -> ConfigDict:
    config = few_label_recipe()
    config.model.name = "dino_fpn"
    config.model.dino_fpn.frozen_blocks = 0
    config.plan.update(width=44.0, crop_size=252, steps=4000)  # A crop is 18 whole patches.
    # As in UniMatch V2, the backbones learn at a fortieth of the head's rate.
    config.optimizer.update(learning_rate=5e-4, backbone_factor=0.025)
    config.train.update(batch_size=8, checkpoint_every=1000)
    return config
