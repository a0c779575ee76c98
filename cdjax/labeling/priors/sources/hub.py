"""Loads models of `transformers`, which only the extra `priors` installs."""

import importlib.util
from typing import Any

from cdjax.runtime import progress
from cdjax.runtime.errors import UserError, first_line, require


def require_extra(*modules: str) -> None:
    missing = [name for name in modules if not importlib.util.find_spec(name)]
    require(not missing, f"This source needs {' and '.join(missing)}. Install the extra: cdjax[priors].")


def load(name: str, model_class: str, processor_class: str) -> tuple[Any, Any]:
    """Loads a model and its processor from a folder or from the hub, onto a GPU if there is one."""
    require_extra("transformers", "torch")
    import torch
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    kind = getattr(transformers, model_class)
    try:
        with progress.waiting(f"Loading {name}"):
            found = transformers.AutoConfig.from_pretrained(name).model_type
            # Otherwise another model's folder would give random weights and a warning.
            wanted = kind.config_class.model_type
            require(found == wanted, f"{name} is a {found} model. Name a {model_class}.")
            model = kind.from_pretrained(name, dtype=torch.float32).requires_grad_(False)
            processor = getattr(transformers, processor_class).from_pretrained(name)
    except (OSError, ValueError) as error:
        cause = first_line(error).partition(". ")[0]
        raise UserError(
            f"Cannot load {name}: {cause}. Give --model a name on the hub, or a folder with the model."
        ) from None
    return model.to("cuda" if torch.cuda.is_available() else "cpu"), processor
