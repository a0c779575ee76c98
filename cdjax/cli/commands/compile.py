"""Compile the train step for a TPU slice or an H100, without one, and say what it would take."""

import argparse
import os

from cdjax.cli.commands.flags import add_config_flags

# Without these, the TPU library would ask a cloud's metadata server what machine it is on.
_WITHOUT_A_TPU = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
}


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_config_flags(parser)
    parser.add_argument(
        "--topology", required=True, help="h100, or a slice such as v5e:2x2, v6e:4x4 or v4:4x4x4"
    )


def run(flags: argparse.Namespace) -> None:
    os.environ.update(_WITHOUT_A_TPU)
    from cdjax.api import load_config
    from cdjax.config.schema import to_settings
    from cdjax.data import synthetic
    from cdjax.runtime.costs import h100, tpu_slice
    from cdjax.training.compiling import step_costs

    config = load_config(flags.config, flags.overrides)
    config.data.root = synthetic.ROOT  # No data is read.
    settings, chips = to_settings(config), h100() if flags.topology == "h100" else tpu_slice(flags.topology)
    costs = step_costs(settings, chips)

    pairs = [size // len(chips) for size in (settings.train.batch_size, settings.unlabeled_batch_size)]
    print(f"Compiled, not run, for {len(chips)} x {chips[0].device_kind}. One step takes, on each chip:")
    print(f"Pairs: {pairs[0]} labelled and {pairs[1]} unlabelled, of {settings.data.crop_size} px")
    print(f"Memory: {costs.memory / 2**30:.2f} GiB{'' if costs.kernels else ', which fits'}")
    if costs.operations:
        print(f"Operations: {costs.operations / 1e9:.1f} GFLOP")
    else:
        print(f"Kernels: {costs.kernels:,}")
    print(f"Bytes accessed: {costs.bytes_accessed / 1e9:.2f} GB")
    for kind, sizes in sorted(costs.collectives.items()):
        print(f"Collectives, {kind}: {len(sizes)}, of {sum(sizes) / 1e6:.2f} MB in all")
