import dataclasses

import numpy as np
import PIL.Image
import pytest
import rasterio
import torch

from cdjax.inference.saved import load_model
from cdjax.main import main
from cdjax.models.deeplab import DeepLab
from cdjax.models.isnet import ISNetLW
from cdjax.models.network import variable_shapes
from cdjax.models.pspnet import PSPNet
from cdjax.models.weights import names
from tests.inference.support import direct

pytestmark = pytest.mark.parity


def save_as_authors(weights, path, wrapper="state_dict", is_zip=True):
    tensors = {f"module.{name}": torch.from_numpy(tensor) for name, tensor in weights.items()}
    for name in [name for name in tensors if name.endswith("running_mean")]:
        tensors[name.replace("running_mean", "num_batches_tracked")] = torch.tensor(7)
    optimizer = {"state": {0: {"momentum_buffer": torch.ones(3)}}, "param_groups": [{"lr": 0.01}]}
    content = {wrapper: tensors, "optimizer": optimizer, "epoch": 80, "monitor_best": np.float64(0.8)}
    torch.save(content, path, _use_new_zipfile_serialization=is_zip)
    return str(path)


@pytest.mark.slow
@pytest.mark.parametrize("is_zip", [True, False], ids=["zip", "older"])
@pytest.mark.parametrize(
    ("case", "wrapper", "network", "rules"),
    [
        ("fpa", "state_dict", PSPNet(), names.PSPNET),
        ("rcr", "state_dict", PSPNet(), names.PSPNET),
        ("unimatch_deeplab", "model", DeepLab(), names.DEEPLAB),
    ],
)
def test_an_imported_checkpoint_predicts_as_its_network(
    shared, cases, tmp_path, case, wrapper, network, rules, is_zip
):
    weights = cases.weights(case)
    checkpoint = save_as_authors(weights, tmp_path / "best.pth", wrapper, is_zip)
    assert main(["import", checkpoint, f"--out={tmp_path / 'model'}"]) == 0
    dates = [min((shared / "data/samples/cdd/test" / date).iterdir()) for date in "AB"]
    outputs = [f"--out={tmp_path / 'mask.png'}", f"--probability={tmp_path / 'p.tif'}"]
    assert main(["predict", str(tmp_path / "model"), *map(str, dates), *outputs]) == 0

    # The variables that tests/parity proves against the authors' outputs.
    variables = names.fill(variable_shapes(network, 3), names.translate(weights, rules), "")
    model = dataclasses.replace(load_model(tmp_path), variables=variables)
    expected = direct(model, *(np.asarray(PIL.Image.open(date)) for date in dates))
    assert model.predictor.network == network
    assert np.ptp(expected) > 0.1
    with rasterio.open(tmp_path / "p.tif") as file:
        np.testing.assert_allclose(file.read(1), expected, atol=2e-3)


@pytest.mark.parametrize(
    ("case", "change", "message"),
    [
        ("fpa", {"decoder.upsample.3.weight": None}, "params.decoder.classifier.kernel is missing"),
        ("fpa", {"decoder.upsample.3.weight": (5, 32, 1, 1)}, "has shape (1, 1, 32, 5)"),
        ("fpa", {"decoder.gate.alpha": (2,)}, "no place for decoder.gate.alpha"),
        ("resnet18", {}, "SNUNet-CD, IFN: it holds conv1.weight"),
    ],
)
def test_an_unknown_or_partial_file_is_refused_with_its_names(cases, tmp_path, capsys, case, change, message):
    weights = cases.weights(case) | {name: shape and np.zeros(shape) for name, shape in change.items()}
    checkpoint = save_as_authors(
        {name: its for name, its in weights.items() if its is not None}, tmp_path / "a.pth"
    )
    assert main(["import", checkpoint, f"--out={tmp_path / 'model'}"]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "model").exists()


def test_isnet_is_imported_with_its_own_normalisation(cases, tmp_path):
    checkpoint = save_as_authors(cases.weights("isnet_lw"), tmp_path / "a.pth", "network")
    for _ in range(2):  # It replaces its own.
        assert main(["import", checkpoint, f"--out={tmp_path / 'model'}"]) == 0
    predictor = load_model(tmp_path).predictor
    assert predictor.network == ISNetLW(apply_channel_attention=False)
    assert predictor.bands.mean == predictor.bands.std == (127.5,) * 3


def test_a_folder_of_other_files_is_not_replaced(tmp_path, capsys):
    (tmp_path / "notes.txt").write_text("mine")
    assert main(["import", "best.pth", f"--out={tmp_path}"]) == 1
    assert "would be lost" in capsys.readouterr().err
