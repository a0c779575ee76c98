"""Unpacks a zip archive that may be damaged or malicious."""

import shutil
import zipfile
import zlib
from pathlib import Path, PureWindowsPath

from cdjax.runtime import progress
from cdjax.runtime.errors import UserError, require
from cdjax.runtime.transfer import is_web_page

MAX_EXPANSION = 100


def unpack(archive: Path, folder: Path) -> None:
    """Unpacks into a new `folder`, dropping a folder that wraps all the rest. Links become plain files."""
    require(
        not is_web_page(archive),
        f"{archive} is an HTML page, not an archive. Delete it, and download it in a browser.",
    )
    try:
        with zipfile.ZipFile(archive) as opened:
            files = [member for member in opened.infolist() if not member.is_dir()]
            _require_harmless(archive, files, folder)
            content = [member for member in files if "__MACOSX" not in member.filename]
            paths = {member: PureWindowsPath(member.filename).parts for member in content}
            wrapped = len({parts[0] for parts in paths.values()}) == 1 and min(map(len, paths.values())) > 1
            for member, parts in progress.track(paths.items(), "Unpacking", len(paths)):
                member.filename = "/".join(parts[wrapped:])
                opened.extract(member, folder)  # It stops at the declared size, so the checked total holds.
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise UserError(
            f"{archive} is damaged or no zip archive ({error}). Delete it and run this again."
        ) from None


def _require_harmless(archive: Path, files: list[zipfile.ZipInfo], folder: Path) -> None:
    distrust = "Delete it, and get the data from its publisher."
    for member in files:
        path = PureWindowsPath(member.filename)
        require(
            not path.anchor and ".." not in path.parts,
            f"{archive} would write outside its folder, to {member.filename}. {distrust}",
        )
    size = sum(member.file_size for member in files)
    require(
        size <= MAX_EXPANSION * archive.stat().st_size,
        f"{archive} would unpack to {size:,} bytes, far too large for an archive of images. {distrust}",
    )
    require(
        size <= shutil.disk_usage(folder.parent).free,
        f"{archive} needs {size:,} bytes in {folder.parent}. Free some space.",
    )
