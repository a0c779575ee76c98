"""One module a command, with `add_flags(parser)` and `run(flags)`. None imports JAX before it runs."""

from types import ModuleType

from cdjax.commands import check, download, prepare, train

COMMANDS: dict[str, ModuleType] = {"train": train, "check": check, "download": download, "prepare": prepare}
