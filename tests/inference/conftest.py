import pytest


@pytest.fixture(scope="session")
def model():
    from tests.inference.support import tiny_model

    return tiny_model()


@pytest.fixture(scope="session")
def detector(model):
    from cdjax.inference.detector import Detector

    return Detector((model,))
