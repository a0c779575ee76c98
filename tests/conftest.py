import gc
import importlib.util
import os
from pathlib import Path

import hypothesis
import pytest

from tests import support

# Set before JAX loads, and inherited by subprocesses.
ON_GPU = "CDJAX_TEST_GPU" in os.environ
REHEARSES = os.environ.get("CDJAX_TEST_GPU") == "rehearsal"
os.environ["JAX_PLATFORMS"] = "cuda,cpu" if ON_GPU and not REHEARSES else "cpu"
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
os.environ["HF_HUB_OFFLINE"] = "1"
# It stays empty, so that no test depends on the models that this machine, or an earlier test, has fetched.
os.environ["HF_HUB_CACHE"] = str(support.REPOSITORY / ".pytest_cache" / "no-models")
os.environ["CDJAX_CACHE"] = str(support.REPOSITORY / ".pytest_cache" / "cdjax")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
gc.set_threshold(50_000)  # Tracing makes millions of objects, which the collector would keep walking.

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")


def pytest_sessionstart(session):
    if REHEARSES:
        from experiments.bench.gpu.rehearsal import pretend_gpu

        pretend_gpu()
    elif ON_GPU:
        import jax

        try:
            jax.devices("cuda")
        except (RuntimeError, AssertionError) as error:
            pytest.exit(f"There is no GPU for JAX: {error}", 1)


def pytest_collection_modifyitems(items):
    items[:] = [item for item in items if ON_GPU or not item.get_closest_marker("gpu")]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """A GPU is rare, so a test that it skips has failed."""
    report = yield
    if ON_GPU and report.skipped:
        report.outcome, report.longrepr = "failed", f"No test may skip on a GPU. {report.longrepr[-1]}"
    return report


@pytest.fixture(autouse=True)
def _parity_is_in_true_float32(request):
    """The authors' outputs are. Every other test gets the device's default precision, as a user does."""
    if not request.node.get_closest_marker("parity"):
        yield
        return
    from cdjax.models.ops.lowering import true_precision

    with true_precision("float32"):
        yield


@pytest.fixture(scope="session", autouse=True)
def _process():
    from cdjax.runtime import devices
    from tests import tiny

    devices.enable_compile_cache()
    tiny.register()


@pytest.fixture(scope="session")
def shared() -> Path:
    folder = Path(os.environ.get("CDJAX_TEST_SHARED", support.REPOSITORY.parent / "shared"))
    if not (folder / "parity").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "needs the real imagery and parity cases in ../shared"
        )
    return folder


@pytest.fixture(scope="session")
def cases(shared):
    """The module that rebuilds the parity cases."""
    spec = importlib.util.spec_from_file_location("parity_tensors", shared / "parity" / "tensors.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture(scope="session")
def dinov2_file():
    """The real weights of DINOv2-S. They are the one thing that the tests download, unless given."""
    from cdjax.models.weights import hub
    from cdjax.runtime.errors import UserError

    if given := os.environ.get("CDJAX_TEST_DINOV2"):
        return Path(given)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", False)
        patch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(support.REPOSITORY / ".pytest_cache/hub"))
        try:
            return hub.get("facebook/dinov2-small")
        except UserError as error:
            pytest.skip(f"needs the real weights: {error}")


@pytest.fixture(params=["gpu", "accelerator"] if ON_GPU else ["cpu", "gpu", "accelerator"])
def each_lowering(request):
    from cdjax.models.ops.lowering import lowering

    with lowering(request.param):
        yield request.param


@pytest.fixture(scope="session")
def scenes(tmp_path_factory) -> Path:
    """A small data set in split folders, which no test may change."""
    return support.write_split_folders(tmp_path_factory.mktemp("scenes"))


@pytest.fixture(scope="session")
def priors(scenes, tmp_path_factory) -> Path:
    """Of `scenes`, without a model: the true masks of other pairs, and stripes for regions."""
    from cdjax.data.prior_files import PriorFolder, ScenePrior, write_prior

    folder = PriorFolder(tmp_path_factory.mktemp("priors"))
    for index in range(10):
        prior = ScenePrior.empty((40, 48))
        prior.label[:], prior.label[:3] = support.draw_pair([7, index])[2] // 255, 255
        prior.regions[:] = [column // 5 for column in range(48)]
        write_prior(folder, f"train/{index}", prior)
    return folder.path


@pytest.fixture(scope="session")
def model():
    from tests.inference.support import tiny_model

    return tiny_model()


@pytest.fixture(scope="session")
def detector(model):
    from cdjax.inference.detector import Detector

    return Detector((model,))
