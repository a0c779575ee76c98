"""Fetches weights from the Hugging Face hub, by a model's name."""

import re
from pathlib import Path

import huggingface_hub.utils

from cdjax.runtime import UserError, first_line, require
from cdjax.runtime.files import cache_folder

SCHEME = "hf://"
FILE = "model.safetensors"

_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*(@[\w./-]+)?")
_FILE_ENDINGS = (".pth", ".pt", ".bin", ".ckpt", ".tar", ".safetensors")
_OWN_FOLDERS = ("runs", "data", "models", "weights")


def address(text: str) -> str | None:
    """Returns `hf://OWNER/NAME` if the text names a model of the hub, or None if it looks like a path."""
    name = text.removeprefix(SCHEME)
    if name != text:
        remedy = f"Name a model as {SCHEME}OWNER/NAME[@REVISION]."
        require(_is_name(name), f"{text} is no name that the hub allows. {remedy}")
        return text
    owner = name.partition("/")[0]
    is_path = name.endswith(_FILE_ENDINGS) or owner in _OWN_FOLDERS or Path(owner).exists()
    return f"{SCHEME}{name}" if _is_name(name) and not is_path else None


def _is_name(name: str) -> bool:
    try:
        huggingface_hub.utils.validate_repo_id(name.partition("@")[0])
    except ValueError:
        return False
    return bool(_NAME.fullmatch(name))


def path(name: str) -> Path:
    """Returns where a local copy of the model may lie. Such a copy is used instead of the hub's."""
    return cache_folder() / "weights" / f"{name.replace('/', '--')}.safetensors"


def cached(name: str) -> Path | None:
    model, _, revision = name.partition("@")
    found = huggingface_hub.try_to_load_from_cache(model, FILE, revision=revision or None)
    return path(name) if path(name).is_file() else Path(found) if isinstance(found, str) else None


def get(name: str) -> Path:
    """Returns the model's file, and downloads it unless it is in a cache."""
    model, _, revision = name.partition("@")
    try:
        return cached(name) or Path(huggingface_hub.hf_hub_download(model, FILE, revision=revision or None))
    except Exception as error:  # Its HTTP client's errors are of no public kind.
        url = huggingface_hub.hf_hub_url(model, FILE, revision=revision or None)
        cause = f"Cannot get {name} from the hub: {first_line(error).partition('. ')[0]}."
        remedy = f"Check that name, the network, HF_TOKEN and HF_HUB_OFFLINE, or save {url} as {path(name)}."
        raise UserError(f"{cause} {remedy}") from None
