"""Records in a mask what it was made from, so that `area` and `view` need not be told again."""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

from cdjax.imagery.readers.products import is_pattern
from cdjax.imagery.readers.provenance import tags_of
from cdjax.imagery.series.date_maps import dates_of

ORIGIN_TAG = "CDJAX_ORIGIN"


class Origin(NamedTuple):
    files: dict[str, Path]
    """These may be "before" and "after", and the "polygons" whose objects were split."""
    settings: dict[str, Any]
    """These are listed in the report, such as "model", "threshold" and "split"."""

    def tags(self, mask: Path) -> dict[str, str]:
        """Returns the tags for that mask. Paths are relative to it, so that their folder may move."""
        folder, files = mask.parent.resolve(), {key: path.resolve() for key, path in self.files.items()}
        near = {key: os.path.relpath(its, folder) for key, its in files.items() if its.drive == folder.drive}
        return {ORIGIN_TAG: json.dumps({"files": files | near, "settings": self.settings}, default=str)}


def origin_of(mask: Path) -> Origin:
    """Returns what a mask records, which for another tool's is nothing."""
    record = json.loads(tags_of(mask).get(ORIGIN_TAG, '{"files": {}, "settings": {}}'))
    files = {key: (mask.parent / path).resolve() for key, path in record["files"].items()}
    return Origin(files, record["settings"])


def images_of(path: Path) -> dict[Any, Path]:
    """Returns the images of a map, by "before" and "after" or by YYYYMMDD, if all are still there."""
    images: dict = dates_of(path) or origin_of(path).files
    images.pop("polygons", None)
    return images if all(its.exists() or is_pattern(its) for its in images.values()) else {}
