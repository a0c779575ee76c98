"""Reads OSCD as it is published, with each city's dates in three forms and its labels apart."""

from pathlib import Path

from cdjax.data.discovery import words
from cdjax.data.discovery.layout import Found
from cdjax.imagery.file_pair import FilePair


def oscd_pairs(root: Path) -> Found:
    """Pairs the rectified dates, on whose grid the labels lie. In any other folder it finds nothing."""
    found = []
    for images in (root, *sorted(root.glob("*Images"))):
        for before in sorted(images.glob("*/imgs_1_rect")):
            city, after = before.parent, before.with_name("imgs_2_rect")
            labels = (folder / city.name / "cm/cm.png" for folder in (images, *sorted(root.glob("*Labels"))))
            label = next(filter(Path.exists, labels), None)
            split = words.split_of(label.parents[2].name) if label and label.parents[2] != root else None
            pair = FilePair(scene=city.name, labeled=bool(label), before=before, after=after, label=label)
            found.append((split, pair))
    return found
