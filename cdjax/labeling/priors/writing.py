"""Writes a scene's prior as files."""

import numpy as np

from cdjax.data.prior_files import PriorFolder, ScenePrior
from cdjax.imagery.readers.grid import Grid
from cdjax.imagery.writers.rasters import write_picture
from cdjax.runtime.files import replacing_all


def write_prior(folder: PriorFolder, scene: str, prior: ScenePrior, grid: Grid | None = None) -> None:
    """Writes the regions and the label. The PNG is put in place last, and so marks the scene as done."""
    with replacing_all() as stage:
        write_picture(stage(path := folder.label_path(scene)), prior.label, grid)
        arrays = stage(path.with_suffix(".npz"))
        np.savez_compressed(arrays, regions=prior.regions, fingerprint=prior.fingerprint)
