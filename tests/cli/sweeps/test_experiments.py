"""Every shipped experiment can be run."""

import dataclasses

import jax
import pytest

from cdjax.cli.sweeps.comparison import require_metrics
from cdjax.cli.sweeps.experiment import read_experiment
from cdjax.config.loading import shipped
from cdjax.config.schema import to_settings
from cdjax.imagery.bands import RGB
from cdjax.models.ops.lowering import lowering
from cdjax.training.compiling import batch_shapes
from tests.tiny import Tiny

NAMES = list(shipped("experiments/tables", "*.toml"))


def all_settings(name):
    experiment = read_experiment(name)
    return {cell: to_settings(experiment.config_of(cell, {})) for cell in experiment.cells()}


@pytest.mark.long
@pytest.mark.parametrize("name", NAMES)
def test_every_cell_has_a_config_of_its_own(name):
    experiment, cells = read_experiment(name), all_settings(name)
    assert len({repr(settings.record) for settings in cells.values()}) == len(cells)
    assert all(bool(each.data.priors) == bool(each.method.hints) for each in cells.values())
    require_metrics(experiment.metrics)
    for row in experiment.rows.values():
        assert row.published.keys() <= experiment.data.keys()
        assert not row.published or row.source or experiment.source
        for figures in row.published.values():
            assert figures.keys() <= set(experiment.metrics)


@pytest.mark.slow
def test_every_distinct_network_and_method_traces():
    """Each network with the method of its first cell, and each method on the tiny network."""
    cells = [settings for name in NAMES for settings in all_settings(name).values()]
    networks = {repr(each.network): each for each in reversed(cells)}
    methods = {each.method: dataclasses.replace(each, network=Tiny()) for each in cells}
    assert len(networks) > 30
    for settings in (*networks.values(), *methods.values()):
        learner = settings.learner(RGB, 10, "tpu")
        with lowering("accelerator"):
            shapes = learner.state_shapes()
            assert jax.eval_shape(learner.step, shapes, batch_shapes(settings, 1))[0] == shapes
