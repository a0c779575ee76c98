import re

import numpy as np

from cdjax.evaluation.scores.counts import Confusion
from cdjax.imagery.pictures import ERROR_COLORS, error_map
from cdjax.training.report import Sample, render_report
from tests.support import draw_pair


def test_each_outcome_has_its_colour():
    colors = error_map(np.array([0, 0, 1, 1, 255], np.uint8), np.array([False, True, False, True, True]))
    names = ["unchanged", "false alarm", "missed", "found", "ignored"]
    assert list(map(tuple, colors.tolist())) == [ERROR_COLORS[name] for name in names]


def test_the_page_stands_alone_and_names_stay_text():
    scores, at_half = Confusion(20, 10, 30, 40).scores(), Confusion(1, 0, 7, 0).scores()
    results = {
        "val": scores,
        "test": scores,
        "at_threshold_0.5": {"val": at_half, "test": at_half},
        "threshold": 0.2,
        "step": 2,
        "pairs": {},
        "tiles": {},
        "devices": {},
        "versions": {},
        "pairs_per_second": 1,
    }
    before, after, mask = draw_pair(0)
    sample = Sample("<b>a&b", before, after, mask // 255, mask > 0)
    page = render_report(
        "run", results, {}, [{"step": 1, "loss": 1}, {"step": 2, "val_iou": 0.3}], [sample], []
    )
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert len(sources) == 2 + 4
    assert all(source.startswith("data:image/") for source in sources)
    assert "&lt;b&gt;a&amp;b" in page
    assert "<td>33.3</td>" in page
    assert "<td>12.5</td>" in page
