"""Keeps local copies of files that are read often, since each read from a bucket waits for a request."""

import concurrent.futures
import hashlib
import shutil
from pathlib import Path

import filelock

from cdjax.runtime import progress
from cdjax.runtime.buckets.bucket import Bucket, Stored
from cdjax.runtime.files import cache_folder

_SHARE_OF_FREE_SPACE = 0.8


def local_copy(bucket: Bucket, files: dict[str, Stored]) -> Path | None:
    """Copies those files into the cache and returns their folder, or None if they do not fit."""
    key = hashlib.sha256(repr((bucket.address, sorted(files.items()))).encode()).hexdigest()[:16]
    folder = cache_folder() / "buckets" / key
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(folder / ".lock"):  # Tasks on one machine make one copy.
            missing = [name for name in files if not (folder / name).exists()]
            needed = sum(files[name].size for name in missing)
            if needed > _SHARE_OF_FREE_SPACE * shutil.disk_usage(folder).free:
                return None
            with concurrent.futures.ThreadPoolExecutor(8) as pool:
                copied = pool.map(lambda name: bucket.download(name, files[name], folder / name), missing)
                list(progress.track(copied, f"Copying {bucket.address}, files", len(missing)))
    except OSError:  # A read-only home only costs time.
        return None
    return folder
