"""OSCD as it is published: each city's dates in three forms, and its labels in archives of their own."""

from pathlib import Path

from cdjax.data.discovery import words
from cdjax.imagery.file_pair import FilePair


def oscd_pairs(root: Path) -> list[tuple[str | None, FilePair]]:
    """The rectified dates, on whose grid the labels lie. Nothing for any other folder."""
    found = []
    for images in (root, *sorted(root.glob("*Images"))):
        for before in sorted(images.glob("*/imgs_1_rect")):
            city, after = before.parent, before.with_name("imgs_2_rect")
            labels = (folder / city.name / "cm/cm.png" for folder in (images, *sorted(root.glob("*Labels"))))
            label = next(filter(Path.exists, labels), None)
            split = label and label.parents[2] != root and words.split_of(label.parents[2].name)
            found.append(
                (
                    split or None,
                    FilePair(scene=city.name, labeled=bool(label), before=before, after=after, label=label),
                )
            )
    return found
