"""Each network's parameters, and XLA's count of the operations that predicting a pair of 256 px takes.

python -m experiments.network_sizes
"""

import jax

from cdjax.models import NETWORKS
from cdjax.models.network import variable_shapes
from cdjax.models.ops.lowering import lowering


def main() -> None:
    images = jax.ShapeDtypeStruct((1, 256, 256, 3), "float32")
    for name, kind in NETWORKS.items():
        with lowering("accelerator"):
            shapes = variable_shapes(kind(), 3)
            cost = jax.jit(kind().apply).lower(shapes, images, images).cost_analysis()
        parameters = sum(leaf.size for leaf in jax.tree.leaves(shapes["params"]))
        print(f"{name}: {parameters:,} parameters, {cost['flops'] / 1e9:.1f} GFLOP", flush=True)


if __name__ == "__main__":
    main()
