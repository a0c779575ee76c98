"""A third of `quick`'s time, with batch statistics and `share_matching`: for trying networks and methods.

    cdjax train --config=brief --config.data.root=DIR

About 4 minutes on one core of an AMD EPYC (Zen 3). docs/methods.md has its scores.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import laptop_recipe


def get_config() -> ConfigDict:
    return laptop_recipe()
