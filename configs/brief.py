"""A first model for any data folder, on a laptop. Pairs without a label are used too.

    cdjax train --config=quick --config.data.root=DIR

About 10 minutes on one CPU core. docs/methods.md has its scores on CL-CD.
"""

from ml_collections import ConfigDict

from cdjax.config.recipes import laptop_recipe


def get_config() -> ConfigDict:
    return laptop_recipe()
