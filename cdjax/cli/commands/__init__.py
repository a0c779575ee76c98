"""Each command is a module with `add_flags(parser)` and `run(flags)`, and its docstring is its help.

None imports JAX before it runs, so that `--help` answers at once. `run` may return an exit status.
A command that takes `--config.KEY=VALUE` gives `overrides` a default, and then finds them there.
"""

import importlib

_MODULES = (
    *("label", "train", "predict", "view", "evaluate", "area", "fetch", "when", "import_", "export"),
    *("check", "suggest", "download", "prepare", "priors", "style", "compile", "sweep", "table"),
)
COMMANDS = {name.rstrip("_"): importlib.import_module(f"{__name__}.{name}") for name in _MODULES}
