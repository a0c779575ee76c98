"""One module a command, with `add_flags(parser)` and `run(flags)`. None imports JAX before it runs.

A command that takes `--config.KEY=VALUE` gives `overrides` a default, and then finds them there.
"""

from types import ModuleType

from cdjax.cli.commands import (
    area,
    check,
    compile,
    download,
    evaluate,
    export,
    import_,
    label,
    predict,
    prepare,
    priors,
    style,
    suggest,
    sweep,
    table,
    train,
    view,
)

COMMANDS: dict[str, ModuleType] = {
    "label": label,
    "train": train,
    "predict": predict,
    "view": view,
    "evaluate": evaluate,
    "area": area,
    "import": import_,
    "export": export,
    "check": check,
    "suggest": suggest,
    "download": download,
    "prepare": prepare,
    "priors": priors,
    "style": style,
    "compile": compile,
    "sweep": sweep,
    "table": table,
}
