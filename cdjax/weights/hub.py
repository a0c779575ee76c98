"""Weights from the Hugging Face hub, by a model's name."""

import os
import re
from pathlib import Path

import filelock

from cdjax.errors import UserError, require
from cdjax.files import cache_folder
from cdjax.transfer import Refused, fetch

SCHEME = "hf://"
FILE = "model.safetensors"

_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
_FILE_ENDINGS = (".pth", ".pt", ".bin", ".ckpt", ".tar", ".safetensors")
_OWN_FOLDERS = ("runs", "data", "models", "weights")


def address(text: str) -> str | None:
    """`hf://OWNER/NAME`, for that or for an `OWNER/NAME` that does not look like a path here."""
    name = text.removeprefix(SCHEME)
    if name != text:
        require(_NAME.fullmatch(name), f"model.pretrained is {text}. Name a model as {SCHEME}OWNER/NAME.")
        return text
    owner = name.partition("/")[0]
    is_path = name.endswith(_FILE_ENDINGS) or owner in _OWN_FOLDERS or Path(owner).exists()
    return f"{SCHEME}{name}" if _NAME.fullmatch(name) and not is_path else None


def path(name: str) -> Path:
    return cache_folder() / "weights" / f"{name.replace('/', '--')}.safetensors"


def get(name: str, mirror: str | None = None) -> Path:
    """The model's file, which is downloaded unless it is in the cache."""
    target = path(name)
    if target.is_file():
        return target
    endpoint = os.environ.get("HF_ENDPOINT") or "https://huggingface.co"
    url = (
        f"{mirror.rstrip('/')}/{target.name}"
        if mirror
        else f"{endpoint.rstrip('/')}/{name}/resolve/main/{FILE}"
    )
    by_hand = f"save {url} as {target}"
    is_offline = os.environ.get("HF_HUB_OFFLINE", "").lower() in ("1", "true", "yes", "on")
    require(
        mirror or not is_offline,
        f"The weights of {name} are missing, and HF_HUB_OFFLINE is set. Unset it, or {by_hand}.",
    )
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(target.with_suffix(".lock")):  # Hosts may share a home, and start at once.
            if not target.is_file():
                fetch(url, target)
    except Refused:
        raise UserError(
            f"The hub has no public model {name} with a {FILE}. "
            f"Check the name in model.pretrained, or {by_hand}."
        ) from None
    except OSError as error:
        raise UserError(
            f"Cannot write {target}: {error.strerror}. Set CDJAX_CACHE to a folder of yours."
        ) from None
    return target
