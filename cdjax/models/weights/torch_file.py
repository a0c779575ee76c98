"""Reads the tensors of a PyTorch file, without torch and without running any code that the file names."""

import collections
import dataclasses
import pickle
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import jax.numpy as jnp
import numpy as np
import safetensors.numpy

from cdjax.runtime import UserError, require

Tensors = dict[str, np.ndarray]

_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
_WRAPPERS = ("state_dict", "model", "network", "model_G_state_dict")
_AVERAGE = "model_ema"
_NO_AVERAGE = f"holds no moving average under '{_AVERAGE}'. Leave out --ema."
_FLOATS = {"Double": np.float64, "Float": np.float32, "Half": np.float16, "BFloat16": jnp.bfloat16}
_INTEGERS = {"Long": np.int64, "Int": np.int32, "Short": np.int16, "Char": np.int8, "Byte": np.uint8}
_STORAGE_TYPES = {f"{name}Storage": kind for name, kind in {**_FLOATS, **_INTEGERS, "Bool": np.bool_}.items()}
# Training scripts save scores and settings beside the tensors. They are skipped, never built.
_SKIPPED = {
    *("_codecs.encode", "argparse.Namespace", "numpy.dtype", "numpy.ndarray"),
    *(f"numpy.{core}.multiarray.{name}" for core in ("core", "_core") for name in ("scalar", "_reconstruct")),
}


def read_tensors(path: Path, averaged: bool = False) -> Tensors:
    """Returns the model's tensors by name, from PyTorch's zip format, its older format, or safetensors.

    `averaged` takes the moving average that some training scripts save beside it.
    """
    try:
        if path.suffix == ".safetensors":
            require(not averaged, _NO_AVERAGE)
            tensors = safetensors.numpy.load_file(path)
        else:
            with path.open("rb") as file:
                tensors = (_read_zip if file.peek(2).startswith(b"PK") else _read_legacy)(file, averaged)
    except UserError as error:
        raise UserError(f"{path} {error}") from None
    except Exception as error:  # A damaged pickle can raise nearly anything.
        remedy = "Download it again."
        raise UserError(f"{path} is not a whole PyTorch weights file ({error!r}). {remedy}") from None
    return {name.removeprefix("module."): tensor for name, tensor in tensors.items()}


@dataclasses.dataclass
class _Tensor:
    """This says where a tensor lies in a storage. Offset and strides count elements."""

    storage: tuple[np.dtype, str]
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    def cut_from(self, read_storage: Callable[[str], bytes]) -> np.ndarray:
        dtype, key = self.storage
        strides = [stride * dtype.itemsize for stride in self.strides]
        # This constructor, unlike `as_strided`, refuses a view that leaves its buffer.
        return np.ndarray(self.shape, dtype, read_storage(key), self.offset * dtype.itemsize, strides)


class _Skipped:
    def __init__(self, *arguments: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file, encoding="latin1")
        self.dtypes: dict[str, np.dtype] = {}

    def find_class(self, module: str, name: str) -> Any:
        match module, name:
            case "collections", "OrderedDict":
                return collections.OrderedDict
            case "torch._utils", "_rebuild_tensor" | "_rebuild_tensor_v2":
                return lambda *arguments: _Tensor(*arguments[:4])
            case "torch._utils", "_rebuild_parameter":
                return lambda tensor, *_: tensor
            case "torch", _ if name in _STORAGE_TYPES:
                return np.dtype(_STORAGE_TYPES[name])
        cause = f"asks to run {module}.{name}, and cdjax runs no code from weights."
        remedy = "If you trust the file, open it in PyTorch and save its state_dict alone."
        require(f"{module}.{name}" in _SKIPPED, f"{cause} {remedy}")
        return _Skipped

    def persistent_load(self, identifier: Any) -> tuple[np.dtype, str]:
        _, dtype, key, *_ = identifier
        self.dtypes[key] = dtype
        return dtype, key


def _read_zip(file: IO[bytes], averaged: bool) -> Tensors:
    with zipfile.ZipFile(file) as archive:
        folder = archive.namelist()[0].split("/")[0]
        with archive.open(f"{folder}/data.pkl") as pickled:
            content = _Unpickler(pickled).load()
        return _model_tensors(content, lambda key: archive.read(f"{folder}/data/{key}"), averaged)


def _read_legacy(file: IO[bytes], averaged: bool) -> Tensors:
    """Reads five pickles (magic, protocol, system, content, keys), and then each storage after its length."""
    if _Unpickler(file).load() != _LEGACY_MAGIC:
        raise ValueError("no PyTorch header")
    for _ in ("protocol", "system"):
        _Unpickler(file).load()
    unpickler = _Unpickler(file)
    content = unpickler.load()
    storages = {
        key: file.read(int.from_bytes(file.read(8), "little") * unpickler.dtypes[key].itemsize)
        for key in _Unpickler(file).load()
    }
    return _model_tensors(content, storages.__getitem__, averaged)


def _model_tensors(
    content: Mapping[str, Any], read_storage: Callable[[str], bytes], averaged: bool
) -> Tensors:
    require(not averaged or isinstance(content.get(_AVERAGE), Mapping), _NO_AVERAGE)
    wrappers = (_AVERAGE,) if averaged else _WRAPPERS
    content = next((content[key] for key in wrappers if isinstance(content.get(key), Mapping)), content)
    return {
        name: value.cut_from(read_storage) for name, value in content.items() if isinstance(value, _Tensor)
    }
