import numpy as np
import pytest

from cdjax.data.arrays import ROOT, array_layout
from cdjax.data.settings import SourceSettings
from cdjax.runtime.errors import UserError
from tests import support


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.float32])
@pytest.mark.parametrize("classes", [2, 3, 4, 5])
def test_a_one_hot_label_is_refused_with_the_remedy(classes, dtype):
    before, after, label = support.draw_pair(0, 32, 32)
    with pytest.raises(UserError, match=r"label\.argmax\(-1\)"):
        array_layout(
            [(before, after, np.eye(classes, dtype=dtype)[np.sign(label) * 1])], SourceSettings(ROOT)
        )


@pytest.mark.parametrize("layers", [1, 3])
def test_a_label_may_be_grey_or_rgb(layers):
    before, after, label = support.draw_pair(0, 32, 32)
    layout = array_layout([(before, after, np.dstack([label] * layers))], SourceSettings(ROOT))
    assert layout.splits["all"][0].read().mask.values[..., 0].sum() == label.sum()
