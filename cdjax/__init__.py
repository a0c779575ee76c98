"""cdjax finds change in aerial and satellite images from few labels. docs/api.md has its API."""

from typing import TYPE_CHECKING, Any

from cdjax.runtime.errors import Interrupted, UserError
from cdjax.version import __version__

if TYPE_CHECKING:
    from cdjax.api import *  # noqa: F403

__all__ = [  # noqa: F405
    "Detector", "Interrupted", "UserError", "__version__", "batches", "evaluate", "load", "load_config",
    "questions", "register_method", "register_network", "suggest", "train", "unsupervised", "when",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    # JAX takes seconds to import, and `cdjax --help` should not wait for it.
    if name in __all__:
        import cdjax.api

        return getattr(cdjax.api, name)
    raise AttributeError(f"module 'cdjax' has no attribute {name!r}")
