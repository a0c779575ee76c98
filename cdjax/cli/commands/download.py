"""Download the data and the pretrained weights that a config needs."""

import argparse

from cdjax.cli.commands.flags import add_config_flags
from cdjax.runtime import UserError, require


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_config_flags(parser)
    parser.add_argument(
        "--mirror", metavar="URL", help="a folder on a server of your own that has the same files"
    )


def run(flags: argparse.Namespace) -> None:
    from cdjax.api import load_config
    from cdjax.cli.download import get_data, get_weights
    from cdjax.config.schema import to_settings

    settings = to_settings(load_config(flags.config, flags.overrides))
    failures = []
    # Both are tried, so that a machine without a network learns of every file at once.
    for get in (get_data, get_weights):
        try:
            get(settings, flags.mirror)
        except UserError as error:
            failures.append(str(error))
    require(not failures, "\n".join(failures))
