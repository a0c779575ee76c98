"""Trains in a third of `quick`'s time, with batch statistics and `share_matching`, to try things out.

    cdjax train --config=brief --config.data.root=DIR

About 4 minutes on one CPU core. docs/results.md has its scores.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import laptop_recipe


def get_config() -> ConfigDict:
    return laptop_recipe()
