"""Compiles with the XLA options that suit each kind of device."""

import re
from typing import Any

import jax

_OPTIONS: dict[str, dict[str, Any]] = {
    "cpu": {
        # The default schedule runs operations side by side, and needs a third more memory for it.
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
        "xla_cpu_prefer_vector_width": 512,  # Where the CPU has such vectors. The default stops at 256 bits.
        # Matrix products are left to Eigen, which is faster at them than the default library.
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_REDUCE",
        # Keeps barriers until after fusion, so that `ops` can say which maps are stored, not recomputed.
        "xla_disable_hlo_passes": "cse_barrier_expander",
    },
    # XLA would cut the images of a small batch into strips, and copy them back and forth around BatchNorm.
    "tpu": {"xla_tpu_run_space_to_batch": False, "xla_tpu_run_space_to_batch_on_new_platforms": False},
}


def compile_for(platform: str, lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """Compiles for that platform. An option that XLA refuses is dropped, since it only saves resources."""
    options = _OPTIONS.get(platform, {})
    while True:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            named = re.findall(r"\w+", str(error))
            known = {name: value for name, value in options.items() if name not in named}
            if known == options:
                raise
            options = known
