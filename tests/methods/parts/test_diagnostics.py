import numpy as np
import pytest

from cdjax.evaluation.scores.counts import Tally
from cdjax.methods.parts.target import Diagnostics, Target
from cdjax.training.validation import pseudo_label_scores


def test_the_shares_by_hand():
    change, valid = np.array([[[0.01, 0.02, 0.3, 0.6, 0.99, 0.99]]]), np.arange(6)[None, None] < 5
    pseudo = Target.from_confident(None, change, valid, 0.95)
    shares = Diagnostics(pseudo, pseudo).shares(Target.from_label(None, np.array([[[0, 0, 0, 1, 255]]])))
    assert {name: float(share) for name, share in shares.items()} == pytest.approx(
        {
            "kept_unchanged": 2 / 3,
            "kept_changed": 1 / 2,
            "change_in_pseudo_labels": 2 / 5,
            "change_in_labels": 1 / 4,
        }
    )


def test_the_accuracy_on_val_by_hand():
    tally = Tally([0.1, 0.6])
    tally.add(np.array([0, 0, 0, 0.05, 0.3, 0.7, 0.8, 0.9]), np.array([0, 0, 0, 1, 1, 0, 1, 1]))
    assert pseudo_label_scores(tally, 0.1, 0.6) == pytest.approx(
        {
            "pseudo_changed_precision": 2 / 3,
            "pseudo_changed_recall": 2 / 4,
            "pseudo_unchanged_precision": 3 / 4,
        }
    )
