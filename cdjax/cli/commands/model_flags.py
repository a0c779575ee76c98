"""The flags of commands that run a saved model on images."""

import argparse
from collections.abc import Callable


def add_model_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--threshold", metavar="P", type=float, help="change is above it; default: the model's"
    )
    parser.add_argument(
        "--bands", metavar="4,3,2", type=numbers(int), help="the bands to use, counted from 1"
    )
    parser.add_argument("--scale", metavar="FACTOR", type=float, help="multiply the pixels' values")
    parser.add_argument(
        "--precision",
        choices=("float32", "bfloat16", "auto"),
        default="float32",
        help="inside the network; auto is the faster; default: float32",
    )


def numbers(kind: type) -> Callable[[str], list]:
    def comma_separated(text: str) -> list:
        return [kind(word) for word in text.split(",")]

    return comma_separated
