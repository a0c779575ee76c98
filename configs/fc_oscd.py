"""Trains FC-Siam-diff on OSCD's RGB pictures, by the notebook of Daudt, Le Saux and Boulch.

    cdjax train --config=fc_oscd

For a CPU or any accelerator: 3,750 steps, or about an hour of one core.
`--config.model.name=fc_ef` or `fc_siam_conc` trains the paper's other networks.
The paper reports an F1 of 48.86, and docs/results.md has ours.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import supervised_recipe

CHANGED = 0.02289
"""This share of the pixels of the 14 training cities has changed."""
FALSE_ALARM_FACTOR = 10


def get_config() -> ConfigDict:
    config = supervised_recipe("data/OSCD-RGB", "fc_siam_diff", rate=1e-3, epochs=50, batch_size=32)
    # No city is cut into tiles, in training or in test.
    config.data.update(tile_size=2048, crop_size=96, crop_stride=47, quarter_turns=True)
    config.data.update(standardize=True, train_on_val=True)
    config.optimizer.update(name="adam", weight_decay=1e-4)
    config.optimizer.update(drop_share=1 / 50, drop_factor=0.95, drops_repeatedly=True)
    config.train.update(change_weight=(1 - CHANGED) / (FALSE_ALARM_FACTOR * CHANGED), checkpoint_every=150)
    config.eval.update(tile_size=2048, every_epochs=50)
    return config
