"""Lists the files that pairs are read from, so that no output replaces one."""

from collections.abc import Iterable
from pathlib import Path

from cdjax.imagery.file_pair import FilePair, files_read
from cdjax.imagery.labels.reading import ClassMaps
from cdjax.imagery.pairs import Pair
from cdjax.imagery.readers.polygons import Layer


def files_of(pairs: Iterable[Pair]) -> list[Path]:
    sources = {
        source.path if isinstance(source, Layer) else source
        for pair in pairs
        if isinstance(pair, FilePair)
        for part in (pair.before, pair.after, pair.label, pair.unchanged, pair.inspected, pair.options.aoi)
        for source in (part if isinstance(part, ClassMaps) else [part])
    }
    return [file for source in sources if isinstance(source, Path) for file in files_read(source)]
