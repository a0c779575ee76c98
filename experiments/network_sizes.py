"""Each network's parameters, and XLA's count of the operations that predicting a pair of 256 px takes.

python -m experiments.network_sizes
"""

import jax

from cdjax.models import NETWORKS
from cdjax.models.network import variable_shapes
from cdjax.training.compiling import pair_operations


def main() -> None:
    for name, kind in NETWORKS.items():
        parameters = sum(leaf.size for leaf in jax.tree.leaves(variable_shapes(kind(), 3)["params"]))
        print(f"{name}: {parameters:,} parameters, {pair_operations(kind()) / 1e9:.1f} GFLOP", flush=True)


if __name__ == "__main__":
    main()
