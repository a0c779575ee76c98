from cdjax_example import Entropy, Shallow

from cdjax.testing import check_method, check_network


def test_the_method() -> None:
    check_method(Entropy())


def test_the_network() -> None:
    check_network(Shallow())
