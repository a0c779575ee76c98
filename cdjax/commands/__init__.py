"""One module a command, with `add_flags(parser)` and `run(flags)`. None imports JAX before it runs."""

from types import ModuleType

from cdjax.commands import check, download, evaluate, import_, predict, prepare, train

COMMANDS: dict[str, ModuleType] = {
    "train": train,
    "predict": predict,
    "evaluate": evaluate,
    "import": import_,
    "check": check,
    "download": download,
    "prepare": prepare,
}
