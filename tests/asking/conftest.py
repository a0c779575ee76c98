import pytest


@pytest.fixture(scope="module", autouse=True)
def _offline(tmp_path_factory):
    """Without DINOv2, which is slow, and may or may not be in this machine's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HF_HUB_CACHE", empty := str(tmp_path_factory.mktemp("hub")))
        patch.setattr("huggingface_hub.constants.HF_HUB_CACHE", empty)
        yield
