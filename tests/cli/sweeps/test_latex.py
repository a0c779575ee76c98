from cdjax.cli.sweeps.formats import latex
from cdjax.cli.sweeps.records import read_comparison
from tests.support import REPOSITORY


def test_signs_that_the_default_encoding_lacks_are_named():
    comparison = read_comparison(REPOSITORY / "experiments/results/brief.jsonl", [])
    text = latex(comparison._replace(title="a<b>c|d"))
    assert r"a\textless{}b\textgreater{}c\textbar{}d" in text
