"""Reads the words by which folders, files, layers and columns say what they are."""

import functools
import re

from cdjax.imagery.readers import quality

BEFORE, AFTER, LABEL, UNCHANGED, INSPECTED = ROLES = ("before", "after", "label", "unchanged", "inspected")
DATES = (BEFORE, AFTER)
COVERAGE = (UNCHANGED, INSPECTED)
"""These roles say how much of the ground a label covers."""
CLASS_MAPS = ("classes before", "classes after")
"""These two roles together stand for a label."""

_MAP = "labels?|masks?|gt|seg|classes|landcover"
_CLASS_MAP = re.compile(rf"(?:{_MAP})[_\- ]?(?:(t?1|a|before|pre)|t?2|b|after|post)")
_OTHER_MASKS = frozenset(["shadow", "shadows", "nodata", "study", "boundary", "extent", "roi"])
_ROLE_WORDS = {
    BEFORE: "a before pre old earlier previous prev first 前时相 前期",
    AFTER: "b after post new later current second 后时相 后期",
    LABEL: "label labels lbl mask masks gt out cm change changes changed changemap groundtruth truth "
    "annotation annotations ann target targets ref reference segmentationclass 标签",
    UNCHANGED: "unchanged nochange",
    INSPECTED: "inspected aoi reviewed surveyed",
}
_ROLE_OF = {word: role for role, words in _ROLE_WORDS.items() for word in words.split()}
_NUMBERED = "t|time|im|img|imgs|image|images|date|phase|period|epoch"
_NUMBERED_WORD = re.compile(rf"(?:{_NUMBERED})([012])")
_JOINED = re.compile(rf"(?<![^\W_])({_NUMBERED}|ground|no|change)[_\- ]([012]|truth|change|map)(?![^\W_])")

_SPLIT_WORDS = {
    "train": "train training 训练集",
    "val": "val valid validation validate dev 验证集",
    "test": "test testing 测试集",
    "unlabeled": "unlabeled unlabelled unsupervised",
}
SPLIT_OF = {word: split for split, words in _SPLIT_WORDS.items() for word in words.split()}

FILLER = {"image", "images", "img", "imgs", "pair", "pairs", "dir", "path", "file", "disaster", "event"}
"""These words tell no two pairs apart."""

DATE = re.compile(r"(?<!\d)(?:19|20)\d\d(?:[-_]?[01]\d(?:[-_]?[0-3]\d)?)?(?!\d)")


@functools.lru_cache(maxsize=1024)
def split_words(name: str) -> tuple[str, ...]:
    """Returns the words of a name in lower case, with "time_1" and "ground truth" each as one."""
    return tuple(re.findall(r"[^\W_]+", _JOINED.sub(r"\1\2", name.lower())))


def role_of_word(word: str, from_zero: bool = False) -> str | None:
    """Returns the role that a word stands for. With `from_zero`, t0 and t1 are the dates, not t1 and t2."""
    if numbered := _NUMBERED_WORD.fullmatch(word):
        return {1: BEFORE, 2: AFTER}.get(int(numbered[1]) + from_zero)
    return _ROLE_OF.get(word)


def role_of(name: str, from_zero: bool = False) -> str | None:
    """Returns the role of the last word that has one. Unchanged and inspected win over the other roles."""
    roles = [role for word in split_words(name) if (role := role_of_word(word, from_zero))]
    return max(reversed(roles), key=lambda role: role in COVERAGE, default=None)


def class_map_of(name: str) -> str | None:
    match = _CLASS_MAP.fullmatch(name.lower())
    return match and CLASS_MAPS[match[1] is None]


def is_other_mask(name: str) -> bool:
    """Tells whether a name is that of a mask of clouds, a study area or the like."""
    is_other = quality.kind_of(name) is not None or not _OTHER_MASKS.isdisjoint(split_words(name))
    return is_other and "change" not in name.lower()


def says_change(name: str) -> bool:
    """Tells whether a name can only be a label's. A mask, a target or a reference may be of anything."""
    starts = ("change", "label", "annotation", "groundtruth", "truth", "segmentationclass", "标签")
    return any(word.startswith(starts) or word in ("gt", "lbl") for word in split_words(name))


def split_of(name: str) -> str | None:
    return next((SPLIT_OF[word] for word in reversed(split_words(name)) if word in SPLIT_OF), None)


def other_words(name: str, from_zero: bool = False) -> list[str]:
    """Returns the words of a name that are neither filler nor a role's."""
    return [word for word in split_words(name) if not role_of_word(word, from_zero) and word not in FILLER]
