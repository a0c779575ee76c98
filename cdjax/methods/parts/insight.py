"""The earlier name of `Diagnostics`, which users' methods import."""

from cdjax.methods.parts.diagnostics import Diagnostics as Insight

__all__ = ["Insight"]
