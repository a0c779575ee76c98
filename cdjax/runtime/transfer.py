"""Downloads one file over HTTP, resuming where an earlier attempt ended."""

import http.client
import urllib.error
import urllib.request
from pathlib import Path

from cdjax.runtime import progress
from cdjax.runtime.errors import UserError

_TIMEOUT_SECONDS = 60
_MEGABYTE = 10**6


def fetch(url: str, path: Path, attempt: str = "") -> None:
    """Downloads to `path`, which appears only when whole. `attempt` is part of the partial file's name."""
    partial, version = (path.with_name(f"{path.name}{attempt}.{suffix}") for suffix in ("part", "version"))
    by_hand = f"Or download {url} yourself, save it as {path}, and run this again."
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _transfer(url, partial, version, path.name)
    except (OSError, ValueError, http.client.HTTPException) as error:
        status = error.code if isinstance(error, urllib.error.HTTPError) else None
        cause = error if status else getattr(error, "reason", error)
        remedy = "Check the address." if status in (401, 403, 404) else "Run this again to resume."
        raise UserError(f"Cannot download {path.name} ({cause}). {remedy} {by_hand}") from None
    version.unlink(missing_ok=True)
    if is_web_page(partial):
        partial.unlink()
        raise UserError(
            f"The server sent an HTML page instead of {path.name}: the link needs a browser, "
            f"or has moved. {by_hand}"
        )
    partial.replace(path)


def is_web_page(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(1024).lstrip(b"\xef\xbb\xbf \t\r\n").lower()
    return start.startswith((b"<!", b"<html", b"<head", b"<?xml"))


def _transfer(url: str, partial: Path, version: Path, title: str) -> None:
    done = partial.stat().st_size if partial.exists() else 0
    headers = {"Range": f"bytes={done}-"} if done else {}
    if done and version.exists():  # The server then sends the whole file if it has changed since.
        headers["If-Range"] = version.read_text()
    try:
        request = urllib.request.Request(url, headers=headers)
        response = urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS)
    except urllib.error.HTTPError as error:
        if not (done and error.code == http.HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE):
            raise
        if error.headers["Content-Range"] != f"bytes */{done}":
            partial.unlink()
            _transfer(url, partial, version, title)
        return

    with response:
        done = done if response.status == http.HTTPStatus.PARTIAL_CONTENT else 0
        total = done + int(response.headers["Content-Length"] or 0)
        if tag := response.headers["ETag"] or response.headers["Last-Modified"]:
            version.write_text(tag)
        with (
            partial.open("ab" if done else "wb") as file,
            progress.bar(f"{title}, MB", total // _MEGABYTE, done // _MEGABYTE) as show,
        ):
            while chunk := response.read1(_MEGABYTE):
                done += file.write(chunk)
                show(done // _MEGABYTE, "")
    if done < total:
        raise ConnectionError(f"the connection ended after {done:,} of {total:,} bytes")
