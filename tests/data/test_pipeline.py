import jax
import numpy as np
import pytest

import cdjax
from cdjax.config.schema import to_settings
from cdjax.data.batches import pipeline
from cdjax.data.dataset import open_dataset
from cdjax.training.plan import make_plan
from tests.support import TINY_CONFIG


@pytest.fixture(scope="module")
def examples(scenes):
    settings = to_settings(cdjax.load_config(TINY_CONFIG, {"data.root": scenes}))
    return make_plan(settings, open_dataset(settings.data, seed=0, with_unlabeled=True)).examples


def equal(one, other):
    return all(jax.tree.leaves(jax.tree.map(np.array_equal, one, other)))


def test_a_batch_may_be_larger_than_its_list_and_stays_uint8(examples):
    batch = pipeline.batches(examples, labeled_size=8, unlabeled_size=2, seed=0)[0]
    assert (batch["labeled"]["before"].shape, batch["labeled"]["before"].dtype) == ((8, 32, 32, 3), np.uint8)
    assert len({image.tobytes() for image in batch["labeled"]["before"]}) == 8
    weak, strong = (batch["unlabeled"][view]["after"] for view in ("weak", "strong"))
    assert weak.shape == strong.shape == (2, 32, 32, 3)
    assert (weak != strong).any()


def test_each_epoch_has_every_pair_once_in_another_order(examples, monkeypatch):
    monkeypatch.setattr(examples, "unlabeled", lambda pair, random: pair.name)
    stream = pipeline.batches(examples, 1, unlabeled_size=7, seed=0)
    first, second = (list(stream[epoch]["unlabeled"]) for epoch in (0, 1))
    assert sorted(first) == sorted(second) == sorted(pair.name for pair in examples.dataset.splits.unlabeled)
    assert first != second


@pytest.mark.long
@pytest.mark.parametrize("workers", [0, 2])
def test_a_batch_depends_on_seed_and_step_alone(examples, workers):
    stream = pipeline.batches(examples, 2, 2, seed=1)
    with pipeline.prefetching(stream[3:8], workers) as batches:
        assert equal(list(batches), [pipeline.batches(examples, 2, 2, seed=1)[step] for step in range(3, 8)])
    assert not equal(stream[3], stream[4])
    assert not equal(stream[3], pipeline.batches(examples, 2, 2, seed=2)[3])


def test_batches_of_one_pair_can_be_sliced(examples):
    assert len(list(pipeline.batches(examples, 1, 1, seed=0)[2:4])) == 2
