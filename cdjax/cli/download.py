"""Gets a catalogue data set and a backbone's weights, and verifies both."""

import shutil
import zipfile
import zlib
from pathlib import Path, PureWindowsPath

from cdjax.data import SourceSettings, synthetic
from cdjax.data.discovery import catalogue
from cdjax.data.discovery.folder import discover
from cdjax.models.weights import hub, pretrained
from cdjax.runtime import UserError, progress, require
from cdjax.runtime.files import replacing
from cdjax.runtime.transfer import fetch, is_web_page
from cdjax.training.settings import Settings

MAX_EXPANSION = 100


def get_data(settings: Settings, mirror: str | None) -> None:
    if settings.data.root == synthetic.ROOT or "://" in settings.data.root:
        return
    root = Path(settings.data.root)
    if root.is_file() or (root.is_dir() and any(root.iterdir())):
        progress.say(f"{root} is already there. `cdjax check` examines it.")
        return
    entry = catalogue.find(str(root))
    if entry is None:
        names = ", ".join(entry.name for entry in catalogue.ENTRIES)
        raise UserError(f"There is no data in {root}, and its name is none of the catalogue's: {names}.")
    if entry.archive is None:
        raise UserError(f"cdjax knows no address for {entry.name}. {entry.how_to_get(root)}")
    archive = root.parent / f"{entry.folder}.zip"
    if not archive.exists():
        _fetch_any(archive, mirror, entry.archive, *entry.other_archives)
    with replacing(root) as scratch:
        scratch.mkdir()
        unpack(archive, scratch)
        # No checksum is published, so the counts are what can be verified.
        layout = discover(scratch, SourceSettings(str(scratch)))
        counts = {split: sum(pair.labeled for pair in pairs) for split, pairs in layout.splits.items()}
        if mismatch := entry.mismatch(counts):
            raise UserError(f"{mismatch} Delete {archive} and try again, or unpack it to {root} yourself.")
    progress.say(
        f"{entry.name} is in {root}, and {archive.name} can go. Cite {entry.citation}. Terms: {entry.terms}."
    )
    if not layout.subsets:
        progress.say(
            "This copy has no lists of splits. For those of the published figures, copy "
            f"remote-sensing/splits from github.com/LiheYoung/UniMatch-V2 to {root / 'splits'}."
        )


def _fetch_any(path: Path, mirror: str | None, *urls: str) -> None:
    """Tries the mirror if there is one, or else each address in turn."""
    failures = []
    for number, url in enumerate([f"{mirror.rstrip('/')}/{path.name}"] if mirror else urls):
        try:  # Each address gets a partial file of its own, since their bytes differ.
            return fetch(url, path, attempt=f".{number}" if number else "")
        except UserError as error:
            failures.append(str(error))
    raise UserError("\n".join(failures))


def get_weights(settings: Settings, mirror: str | None) -> None:
    network, wanted = settings.network, settings.pretrained
    if not pretrained.is_backbone(network, wanted):
        return
    source, name = pretrained.source_of(network), pretrained.hub_name(network, wanted)
    url = source.url if wanted == "imagenet" and not source.path.exists() else None
    if name and mirror and not url and not hub.cached(name):  # A mirror has the publishers' files first.
        _fetch_any(hub.path(name), mirror)
    elif name and (not mirror or hub.cached(name)):
        try:
            hub.get(name)
            url = None
        except UserError as error:
            if not url:
                raise
            progress.say(f"{error} Trying the publisher instead.")
    if url:
        _fetch_any(source.path, mirror, url)
    path = pretrained.locate(network, wanted)
    pretrained.read_backbone(network, path, bands=3)
    progress.say(f"The weights of {network.backbone_name} are in {path}.")


def unpack(archive: Path, folder: Path) -> None:
    """Unpacks a zip archive, which may be damaged or malicious, into a new `folder`.

    It drops a folder that wraps all the rest. Links become plain files.
    """
    remedy = "Delete it, and download it in a browser."
    require(not is_web_page(archive), f"{archive} is an HTML page, not an archive. {remedy}")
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
        cause = f"{archive} is damaged or no zip archive ({error})."
        raise UserError(f"{cause} Delete it and run this again.") from None


def _require_harmless(archive: Path, files: list[zipfile.ZipInfo], folder: Path) -> None:
    distrust = "Delete it, and get the data from its publisher."
    for member in files:
        path = PureWindowsPath(member.filename)
        if path.anchor or ".." in path.parts:
            raise UserError(f"{archive} would write outside its folder, to {member.filename}. {distrust}")
    size = sum(member.file_size for member in files)
    cause = f"{archive} would unpack to {size:,} bytes, far too large for an archive of images."
    require(size <= MAX_EXPANSION * archive.stat().st_size, f"{cause} {distrust}")
    if size > shutil.disk_usage(folder.parent).free:
        raise UserError(f"{archive} needs {size:,} bytes in {folder.parent}. Free some space.")
