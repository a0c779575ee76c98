"""Trains a first model for any data folder, on a laptop. Pairs without a label are used too.

    cdjax train DIR

About 7 minutes on one CPU core. docs/results.md has its scores.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import few_label_recipe


def get_config() -> ConfigDict:
    return few_label_recipe()
