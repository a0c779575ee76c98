"""Defines the methods that map change with no model and no label: the probe's first map, CVA and IR-MAD."""

import functools
from collections.abc import Callable

import numpy as np
import skimage.filters

from cdjax.imagery import ModelInput
from cdjax.inference.scenes.mapping import Fit, Method, sample_of
from cdjax.inference.scenes.scene import Scene
from cdjax.inference.tiles.blending import Tiling
from cdjax.labeling import differencing
from cdjax.labeling.active_learning.features import Describer, Scale
from cdjax.labeling.active_learning.probe import Fitted, Probe
from cdjax.runtime import require, unknown

_BASELINES = {"cva": ("CVA", differencing.cva), "irmad": ("IR-MAD", differencing.irmad)}
_TILE, _LEAST_CUT = 256, 0.1
"""Otsu's method splits even rounding errors in two, so its cut is at least this many deviations."""


def method_named(name: str, size: float | None) -> Method:
    if name == "probe":
        return Method("a probe without answers", functools.partial(_first_map, size))
    if name not in _BASELINES:
        raise unknown("method", name, ("probe", *_BASELINES))
    title, find = _BASELINES[name]
    require(size is None, f"{title} compares single pixels. Leave out --size.")
    return Method(f"{title}, cut by Otsu's method", functools.partial(_baseline, find))


def _first_map(size: float | None, scene: Scene, chosen: ModelInput) -> Fit:
    scale = Scale.of(chosen.trained, max(scene.whole[2:]), size)
    tiling = scale.tiling(*scene.whole[2:])
    describe = Describer(sample_of(scene, tiling, chosen), chosen.trained, scale)
    return tiling, functools.partial(Fitted(describe, Probe.of_prior(describe.start)).of_tile, "")


def _baseline(find: Callable, scene: Scene, chosen: ModelInput) -> Fit:
    tiling = Tiling(*scene.whole[2:], _TILE, 0)
    difference = find(spectra := differencing.spectra_of(sample_of(scene, tiling, chosen)))
    cut = max(skimage.filters.threshold_otsu(difference.length(spectra)), _LEAST_CUT)
    return tiling, lambda raw, _: 1 - cut / (cut + difference.length(np.dstack(raw[:2])))
