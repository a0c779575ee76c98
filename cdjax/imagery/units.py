"""Signs that two dates are in different units, where their files do not say how to convert them."""

import math
from collections.abc import Sequence

import numpy as np

from cdjax.errors import UserError
from cdjax.findings import Finding, warning
from cdjax.imagery.metadata import Metadata
from cdjax.imagery.pairs import Raw

_FAR_APART = 100
_SENTINEL2_OFFSET = 1000
_DATES = ("before", "after")


def of_levels(one: Metadata, other: Metadata, this: str, that: str) -> list[Finding]:
    if not (one.level and other.level) or one.level == other.level:
        return []
    cause = f"{this} is {one.level} and {that} is {other.level}, so haze will look like change."
    return [warning("levels_differ", cause, "Download both at one level.")]


def of_values(samples: Sequence[Raw], metadata: Metadata, name: str) -> list[Finding]:
    """From reconciled patches. No factor turns decibels into power, so that is refused."""
    rows = []
    for before, after, valid, *_ in samples:
        count = min(before.shape[-1], after.shape[-1], metadata.count)
        both = np.stack([date[..., :count] for date in (before, after)])
        rows.append(both.reshape(2, -1, both.shape[-1]) if valid is None else both[:, valid])
    if not sum(each.shape[1] for each in rows):
        return []
    darkest, middle = np.percentile(np.concatenate(rows, 1), [1, 50], axis=1)
    for one, other in ((0, 1), (1, 0)):
        if (middle[one] < -3).all() and (darkest[other] >= 0).all():
            raise UserError(
                f"In {name}, {_DATES[one]} seems to be in decibels, and {_DATES[other]} is not. "
                "Convert the latter, as 10 log10(power) or 20 log10(amplitude).",
                "decibels",
            )
        lead = np.median(darkest[one] - darkest[other]) / _SENTINEL2_OFFSET
        if metadata.dtype != "uint8" and 0.75 < lead < 1.25 and darkest[one].min() > 0.9 * _SENTINEL2_OFFSET:
            cause = f"Dark ground is about 1000 higher in {_DATES[one]}, like Sentinel-2's offset of 2022."
            remedy = f"Remove it with --{_DATES[one]}-offset=-1000 or data.{_DATES[one]}_offset=-1000."
            return [warning("offset", cause, remedy)]
        if {"vv", "vh", "hh", "hv"} & set(metadata.names) and (middle > 0).all():
            logs = np.log(middle).mean(-1)
            if abs(logs[other]) > 0.5 and 1.7 < logs[one] / logs[other] < 2.3:
                cause = f"{_DATES[one].title()} seems to be radar power, and {_DATES[other]} amplitude."
                return [warning("amplitude", cause, "Square the amplitude.")]
    return []


def require_comparable(before: float, after: float, name: str) -> None:
    """Of the sizes of the two dates' values, once reconciled."""
    if before and after and (ratio := max(before / after, after / before)) >= _FAR_APART:
        factor = 255 if 150 < ratio < 450 else 10 ** round(math.log10(ratio))
        small, large = ("before", "after") if before < after else ("after", "before")
        raise UserError(
            f"The dates of {name} are in different units: around {before:.3g} before, and {after:.3g} after. "
            f"Multiply one with --{small}-scale={factor} or --{large}-scale={1 / factor:g}, whichever "
            f"suits the model. The keys are data.{small}_scale and data.{large}_scale. "
            "--scale=FACTOR would multiply both.",
        )
