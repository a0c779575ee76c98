import numpy as np
import pytest
from scipy.special import logit

from cdjax.methods.self_training import SelfTraining
from tests.methods.support import change, clock, make_batch, model


@pytest.mark.parametrize(("best", "used"), [(0.02, 0.1), (0.3, 0.3), (0.9, 0.5)])
def test_pseudo_labels_are_cut_at_vals_threshold(best, used):
    method, teacher, batch = SelfTraining(margin=0.1), model(1), make_batch()
    state = method.calibrated(method.initial_state(teacher.variables), best)
    pseudo = method.loss(model(0), state, batch, clock(5)).diagnostics.pseudo
    lead = logit(change(teacher.predict(batch.views["weak"]))) - logit(used)
    np.testing.assert_array_equal(pseudo.changed, lead > 0)
    np.testing.assert_array_equal(pseudo.weight, np.abs(lead) >= 0.1)
    unchanged, changed = method.thresholds(state)
    np.testing.assert_allclose(logit([1 - unchanged, changed]) - logit(used), [-0.1, 0.1], atol=1e-5)
