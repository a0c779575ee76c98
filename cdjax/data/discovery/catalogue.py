"""Lists ten public data sets. A data root is one of them if its folder bears that name."""

import dataclasses
import re
import shlex
from pathlib import Path, PurePath

TILE_SIZE = 256
DEFAULT_SHARES = {"val": 0.1, "test": 0.1}


@dataclasses.dataclass(frozen=True)
class Entry:
    name: str
    citation: str
    """Has the form "AUTHORS, TITLE (YEAR)". The authors are its publisher."""
    layout: str
    """Says what the folder holds, as its publisher ships it."""
    tiles: dict[str, int]
    """Counts the tiles of 256 px in each split, or under "all" where there is no official split."""
    terms: str = "Not known to us: ask the publisher"
    shares: dict[str, float] = dataclasses.field(default_factory=DEFAULT_SHARES.copy)
    """These shares are held out where there is no split on disk."""
    archive: str | None = None
    """Gives the address of the RCR authors' tiles and lists, which semi-supervised papers score on."""
    aliases: tuple[str, ...] = ()
    other_archives: tuple[str, ...] = ()
    """These hold the same tiles, and are tried in turn where `archive` fails."""

    @property
    def folder(self) -> str:
        return PurePath(self.archive.partition("?")[0]).stem if self.archive else self.name

    def how_to_get(self, root: Path) -> str:
        if self.archive:
            command = f"cdjax download --config=quick --config.data.root={shlex.quote(str(root))}"
            return f"Get {self.name} with `{command}`, or name the folder that holds it."
        source = f"{self.name} from its publisher ({self.citation.rpartition(', ')[0]})"
        return f"Get {source} and unpack it so that {root} holds {self.layout}."

    def mismatch(self, tiles: dict[str, int]) -> str | None:
        """Says how the counts of tiles differ from the published ones: by split or, failing that, in all."""
        found = {**tiles, "all": sum(tiles.values())}
        expected = self.tiles if self.tiles.keys() <= found.keys() else {"all": sum(self.tiles.values())}
        wrong = [split for split in expected if found[split] != expected[split]]
        differences = "; ".join(f"{each} has {found[each]:,} instead of {expected[each]:,}" for each in wrong)
        return f"These are not the published tiles of {self.name}: {differences}." if differences else None


_LEVIR = (
    "Chen and Shi, A Spatial-Temporal Attention-Based Method and a New Dataset for Remote Sensing "
    "Image Change Detection (2020)"
)
_UNIMATCH_V2 = "https://huggingface.co/LiheYoung/UniMatch-V2/resolve/main"
_GOOGLE_EARTH = "Google Earth imagery, so Google's terms apply as well as the publisher's"

ENTRIES = (
    Entry(
        "LEVIR-CD",
        _LEVIR,
        "train, val and test, each with A, B and label",
        {"train": 7120, "val": 1024, "test": 2048},
        _GOOGLE_EARTH,
        archive="https://www.dropbox.com/s/18fb5jo0npu5evm/LEVIR-CD256.zip?dl=1",
        aliases=("levir",),
        other_archives=(f"{_UNIMATCH_V2}/LEVIR-CD.zip",),
    ),
    Entry(
        "LEVIR-CD+",
        _LEVIR,
        "train and test, each with A, B and label",
        {"train": 637 * 16, "test": 348 * 16},
        _GOOGLE_EARTH,
        aliases=("levir+", "levir-cd-plus"),
    ),
    Entry(
        "WHU-CD",
        "Ji, Wei and Lu, Fully Convolutional Networks for Multisource Building Extraction From an Open "
        "Aerial and Satellite Imagery Data Set (2018)",
        "before, after and change label, each with one GeoTIFF",
        {"train": 5947, "val": 743, "test": 744},
        archive="https://www.dropbox.com/s/r76a00jcxp5d3hl/WHU-CD-256.zip?dl=1",
        aliases=("whu",),
        other_archives=(f"{_UNIMATCH_V2}/WHU-CD.zip",),
    ),
    Entry(
        "GZ-CD",
        "Peng et al., SemiCDNet: A Semisupervised Convolutional Neural Network for Change Detection in High "
        "Resolution Remote-Sensing Images (2021)",
        "T1, T2 and labels_change",
        {"train": 2882, "val": 360, "test": 361},
        aliases=("gz",),
    ),
    Entry(
        "EGY-BCD",
        "Holail et al., AFDE-Net: Building Change Detection Using Attention-Based Feature Differential "
        "Enhancement for Satellite Imagery (2023)",
        "A, B and label",
        {"all": 6091},
        shares={"val": 0.2, "test": 0.1},
        aliases=("egy", "egy-cd"),
    ),
    Entry(
        "HRCUS-CD",
        "Zhang et al., AERNet: An Attention-Guided Edge Refinement Network and a Dataset for Remote Sensing "
        "Building Change Detection (2023)",
        "train, val and test, each with A, B and label",
        {"all": 11388},
        aliases=("hrcus",),
    ),
    Entry(
        "CDD",
        "Lebedev et al., Change Detection in Remote Sensing Images Using Conditional Adversarial "
        "Networks (2018)",
        "train, val and test, each with A, B and OUT",
        {"train": 10000, "val": 2998, "test": 3000},
        _GOOGLE_EARTH,
    ),
    Entry(
        "DSIFN-CD",
        "Zhang et al., A Deeply Supervised Image Fusion Network for Change Detection in High Resolution "
        "Bi-Temporal Remote Sensing Images (2020)",
        "train, val and test, each with t1, t2 and mask",
        {"train": 14400, "val": 1360, "test": 192},
        _GOOGLE_EARTH,
        aliases=("dsifn",),
    ),
    Entry(
        "SYSU-CD",
        "Shi et al., A Deeply Supervised Attention Metric-Based Network and an Open Aerial Image Dataset for "
        "Remote Sensing Change Detection (2022)",
        "train, val and test, each with time1, time2 and label",
        {"train": 12000, "val": 4000, "test": 4000},
        aliases=("sysu",),
    ),
    Entry(
        "CL-CD",
        "Liu et al., A CNN-Transformer Network With Multiscale Context Aggregation for Fine-Grained Cropland "
        "Change Detection (2022)",
        "train, val and test, each with time1, time2 and label",
        {"train": 1440, "val": 480, "test": 480},
    ),
)


def find(root: str) -> Entry | None:
    def plain(name: str) -> str:
        return re.sub(r"[^a-z0-9+]", "", name.lower())

    names = {plain(name): entry for entry in ENTRIES for name in (entry.name, entry.folder, *entry.aliases)}
    return names.get(plain(PurePath(root).name))
