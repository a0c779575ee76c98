"""The flags of commands that write files which the user names."""

import argparse


def add_overwrite_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--overwrite", action="store_true", help="also replace outputs that were edited, or are not cdjax's"
    )
