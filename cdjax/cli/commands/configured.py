"""The flags of the commands that take a config."""

import argparse


def add_config_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config", required=True, help="a config file, or the name of a shipped one such as quick"
    )
    parser.set_defaults(overrides={})
    parser.epilog = "Set any key of the config with --config.KEY=VALUE, as in --config.data.root=DIR."
