"""What the operations are lowered for. All lowerings agree up to rounding, and share their parameters."""

import jax

lowering = jax.make_user_context(None)
"""`with lowering(TARGET)` overrides the choice by device."""


def target() -> str:
    """One of "cpu", "accelerator" and "onnx"."""
    return lowering.value or ("cpu" if jax.default_backend() == "cpu" else "accelerator")
