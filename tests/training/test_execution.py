"""The options that say how a step is carried out."""

import dataclasses
import gzip
import json

import jax
import numpy as np
import pytest

import cdjax
from cdjax.methods import METHODS
from cdjax.models import NETWORKS, execution
from cdjax.models.backbones.resnet import DESIGNS, Block
from cdjax.models.network import Normalization, initialize
from cdjax.models.ops.batch_norm import batch_norm
from cdjax.models.ops.lowering import lowering
from cdjax.runtime import devices
from cdjax.runtime.collectives import AXIS
from cdjax.training.log import read_log
from cdjax.training.optimizer import OptimizerSettings
from cdjax.training.settings import TrainSettings
from cdjax.training.step import Execution, Learner
from tests.support import assert_close, losses, normal, train


def learner(method="supervised", **options):
    plain = OptimizerSettings(momentum=0, weight_decay=0, decay_power=0)
    unit = Normalization((0,) * 3, (1,) * 3)
    return Learner(NETWORKS["tiny"](), METHODS[method](), plain, unit, 10, Execution(**options))


def pairs(count):
    before, after = normal(2, count, 16, 16, 3)
    return {"labeled": {"before": before, "after": after, "label": (after[..., 0] > 0).astype(np.uint8)}}


@pytest.fixture(scope="module")
def state():
    return learner().initial_state(initialize(learner().network, 0, 3), 0)


def assert_same_tree(one, other):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-6), one, other)


@pytest.mark.long
def test_micro_batches_move_by_the_mean_of_their_own_steps(state):
    batch = pairs(6)
    whole, logs = jax.jit(learner(micro_batches=3).step)(state, batch)
    step = jax.jit(learner().step)
    parts = [jax.tree.map(lambda leaf, first=first: leaf[first::3], batch) for first in range(3)]
    apart, their_logs = zip(*(step(state, part) for part in parts), strict=True)
    mean = jax.tree.map(lambda *leaves: np.mean(leaves, 0), *(each.student["params"] for each in apart))
    assert_same_tree(whole.student["params"], mean)
    assert logs["loss"] == pytest.approx(np.mean([each["loss"] for each in their_logs]), rel=1e-5)

    for part in parts:  # The running statistics see one after the other.
        moved = step(state, part)[0].student["batch_stats"]
        state = state._replace(student=state.student | {"batch_stats": moved})
    assert_same_tree(whole.student["batch_stats"], state.student["batch_stats"])


@pytest.mark.parametrize("method", sorted(METHODS))
def test_every_method_keeps_its_state_through_micro_batches(method):
    its = learner(method, micro_batches=2, precision="bfloat16")
    batch = pairs(4)
    dates = {date: batch["labeled"][date] for date in ("before", "after")}
    batch["unlabeled"] = dict.fromkeys(its.method.views, dates) | {"valid": np.ones((4, 16, 16), bool)}
    batch["unlabeled"] |= dict.fromkeys(its.method.hints, batch["labeled"]["label"])
    shapes = its.state_shapes()
    assert jax.eval_shape(its.step, shapes, batch)[0] == shapes


@pytest.mark.long
def test_remat_keeps_only_a_blocks_input_and_changes_nothing():
    images, block = normal(2, 8, 8, 64), Block(DESIGNS["resnet18"], 1, 1, 1)
    variables = block.lazy_init(jax.random.key(0), jax.ShapeDtypeStruct(images.shape, images.dtype), False)

    def forward(params):
        return block.apply(variables | {"params": params}, images, True, mutable="moments")

    outcomes, maps_kept = [], []
    for target, remat in (("accelerator", False), ("accelerator", True), ("cpu", False), ("cpu", True)):
        with lowering(target), execution.remat(remat):
            output, backward, moments = jax.vjp(forward, variables["params"], has_aux=True)
            outcomes.append((output, moments, backward(normal(*output.shape, seed=1))))
        maps_kept.append(sum(leaf.size == images.size for leaf in jax.tree.leaves(backward)))
    jax.tree.map(lambda a, b: assert_close(a, b, 1e-5), outcomes[:4:2], outcomes[1::2])
    assert maps_kept[0] > 3
    # Without remat, a CPU keeps the input and the results of the two convolutions.
    assert maps_kept[1:] == [1, 3, 1]


def test_batch_norm_over_devices_keeps_the_digits_of_a_small_variance():
    values = 1000 + normal(4, 2, 2, 2, 3) / 10
    normalize = jax.vmap(lambda each: batch_norm(each, np.ones(3), np.zeros(3), 1, 0.0)[2], axis_name=AXIS)
    np.testing.assert_allclose(
        normalize(values)[0, 0], values.astype(float).var((0, 1, 2, 3), ddof=1), rtol=1e-3
    )


@pytest.mark.parametrize("offset", [0, 20])
def test_batch_norm_of_bfloat16_has_each_passs_global_moments(offset):
    values = (offset + normal(4, 2, 3, 2, 2, 3)).astype(jax.numpy.bfloat16)  # Devices, passes, images, ...

    def moments(each):
        return batch_norm(each.reshape(6, 2, 2, 3), np.ones(3), np.zeros(3), 2, 0.0)[1:]

    mean, variance = jax.vmap(moments, axis_name=AXIS)(values)
    exact, over = np.float64(values), (0, 2, 3, 4)
    np.testing.assert_allclose(mean[0], exact.mean(over), atol=1e-5)
    np.testing.assert_allclose(variance[0], exact.var(over, ddof=1), rtol=1e-3)


def test_bfloat16_is_the_default_of_accelerators_alone():
    assert [TrainSettings().execution(each).precision for each in ("cpu", "gpu", "tpu")] == [
        *("float32", "bfloat16", "bfloat16")
    ]
    assert TrainSettings(precision="float32").execution("tpu").precision == "float32"


@pytest.mark.parametrize(("name", "rate"), [("sgd", 0.4), ("adamw", 0.2)])
def test_the_rate_follows_the_batch(name, rate):
    settings = OptimizerSettings(name, 0.1, tuned_batch_size=8)
    assert settings.for_batch(32).learning_rate == pytest.approx(rate)
    assert dataclasses.replace(settings, tuned_batch_size=None).for_batch(32).learning_rate == 0.1


@pytest.mark.long
def test_a_run_with_every_option(scenes, tmp_path):
    options = {"precision": "bfloat16", "micro_batches": 2, "norm_devices": 1, "remat": True, "profile": True}
    keys = {f"train__{key}": value for key, value in options.items()}
    results = train(scenes, tmp_path, optimizer__tuned_batch_size=2, **keys)
    assert results["precision"] == "bfloat16"
    assert losses(tmp_path)[-1][1] < 0.8 * losses(tmp_path)[0][1]
    log = [line for line in read_log(tmp_path / "metrics.jsonl") if "loss" in line]
    assert log[0]["learning_rate"] == pytest.approx(0.2)
    shares = [log[-1][f"time_in_{activity}"] for activity in ("data", "logging", "saving", "validation")]
    assert min(shares) > 0
    assert sum(shares) < 1
    (trace,) = (tmp_path / "tensorboard").rglob("perfetto_trace.json.gz")
    assert any(
        "hlo_op" in event.get("args", {})
        for event in json.loads(gzip.decompress(trace.read_bytes()))["traceEvents"]
    )


def test_too_little_memory_names_the_keys_to_change(scenes, tmp_path, monkeypatch):
    def greedy(*arguments):
        return lambda state, batch: jax.numpy.ones(2**50).block_until_ready()

    monkeypatch.setattr(devices, "compile_step", greedy)
    with pytest.raises(cdjax.UserError, match=r"too little memory .*train\.remat.*train\.batch_size"):
        train(scenes, tmp_path)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"train__micro_batches": 3}, "3 micro-batches on 1 device.* Use 3 or 6"),
        ({"train__micro_batches": 0}, "Give 1 or more"),
        ({"train__norm_devices": 2}, "Give a divisor of the 1 devices"),
        ({"train__precision": "bfloat"}, "Did you mean 'bfloat16'"),
    ],
)
def test_options_that_cannot_work_are_refused(scenes, tmp_path, keys, message):
    with pytest.raises(cdjax.UserError, match=message):
        train(scenes, tmp_path, **keys)
