"""Makes a CPU take a GPU's paths. Run as a program, it is the command line on those paths."""

import jax

from cdjax import main
from cdjax.ops import lowering


def pretend_gpu() -> None:
    """Gives this process the GPU's lowering, precision, batches and threads, but XLA's own attention."""
    target_of, attention = lowering.target_of, jax.nn.dot_product_attention
    jax.default_backend = lambda: "gpu"
    lowering.target_of = lambda device: "gpu" if isinstance(device, jax.Device) else target_of(device)
    jax.nn.dot_product_attention = lambda *arrays, implementation=None, **keys: attention(*arrays, **keys)


if __name__ == "__main__":
    pretend_gpu()
    main.run()
