import argparse
import os

import numpy as np
import pytest
import safetensors.torch
import torch

from cdjax.models.weights.torch_file import read_tensors
from cdjax.runtime.errors import UserError

each_format = pytest.mark.parametrize("zipped", [True, False], ids=["zip", "legacy"])


@each_format
def test_views_types_and_wrappers(tmp_path, zipped):
    storage = torch.arange(24.0).reshape(4, 6)
    tensors = {
        "transposed": storage.T,
        "offset": storage[1:, ::2],
        "half": storage.half(),
        "bfloat": storage.bfloat16(),
        "scalar": torch.tensor(7),
        "parameter": torch.nn.Parameter(storage),
    }
    checkpoint = {
        "state_dict": {f"module.{name}": tensor for name, tensor in tensors.items()},
        "best": np.float64(0.5),
        "history": np.arange(3),
        "flags": argparse.Namespace(rate=0.1),
        "optimizer": {"state": {0: {"momentum_buffer": torch.ones(2)}}},
    }
    torch.save(checkpoint, tmp_path / "file.pth", _use_new_zipfile_serialization=zipped)
    read = read_tensors(tmp_path / "file.pth")
    assert {name: array.astype(float).tolist() for name, array in read.items()} == {
        name: tensor.tolist() for name, tensor in tensors.items()
    }


def test_safetensors(tmp_path):
    safetensors.torch.save_file({"weight": torch.eye(2)}, tmp_path / "model.safetensors")
    assert read_tensors(tmp_path / "model.safetensors")["weight"].tolist() == [[1, 0], [0, 1]]


@each_format
def test_code_in_a_file_is_refused_and_not_run(tmp_path, zipped):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"weight": MakesAFolder()}, tmp_path / "file.pth", _use_new_zipfile_serialization=zipped)
    with pytest.raises(UserError, match=r"file\.pth asks to run posix\.mkdir"):
        read_tensors(tmp_path / "file.pth")
    assert not (tmp_path / "ran").exists()


@each_format
@pytest.mark.parametrize("kept", [0, 40, -900])
def test_a_truncated_file_is_named(tmp_path, zipped, kept):
    path = tmp_path / "file.pth"
    torch.save({"weight": torch.ones(1000)}, path, _use_new_zipfile_serialization=zipped)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(UserError, match=r"file\.pth is not a whole PyTorch weights file"):
        read_tensors(path)
