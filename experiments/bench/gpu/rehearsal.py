"""Makes a CPU take a GPU's paths. Run as a program, it is the command line on those paths."""

import jax

from cdjax import main
from cdjax.models.ops import lowering
from cdjax.runtime import devices

_SLOTS = 8


def pretend_gpu() -> None:
    """Gives this process the GPU's lowering, precision and host's paths.

    Attention is XLA's own and not cuDNN's, and a batch of tiles is smaller.
    """
    target_of, attention, launch_of = lowering.target_of, jax.nn.dot_product_attention, devices.launch_of
    devices.launch_of = lambda *sizes: launch_of(*sizes)._replace(slots=_SLOTS)
    jax.default_backend = lambda: "gpu"
    lowering.target_of = lambda device: "gpu" if isinstance(device, jax.Device) else target_of(device)
    jax.nn.dot_product_attention = lambda *arrays, implementation=None, **keys: attention(*arrays, **keys)


if __name__ == "__main__":
    pretend_gpu()
    main.run()
