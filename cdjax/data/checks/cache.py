"""Maps a function over pairs in threads, and keeps the results on disk until the files change."""

import concurrent.futures
import copy
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from cdjax.imagery.cache import remembered
from cdjax.imagery.pairs import Pair
from cdjax.runtime import progress
from cdjax.runtime.cores import usable_cores
from cdjax.runtime.errors import UserError

T = TypeVar("T")

_CHUNK = 256


def cached_map(
    title: str, compute: Callable[[Pair], T], pairs: Sequence[Pair], key: str = ""
) -> Iterator[T | UserError]:
    """Yields `compute` of each pair, or its error. `key` tells apart functions of one title."""

    def result(pair: Pair) -> T | UserError:
        try:
            return remembered(title, pair.stamp() + key, lambda: compute(pair))
        except UserError as error:
            return copy.copy(error)  # Without its traceback, which holds on to the pixels.

    with concurrent.futures.ThreadPoolExecutor(min(usable_cores(), 16)) as pool:
        # In chunks, so that memory stays flat.
        chunks = (pool.map(result, pairs[start : start + _CHUNK]) for start in range(0, len(pairs), _CHUNK))
        yield from progress.track(itertools.chain.from_iterable(chunks), title, len(pairs))
