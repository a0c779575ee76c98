"""A scene's prior as files."""

import numpy as np

from cdjax.data.prior_files import PriorFolder, ScenePrior
from cdjax.files import replacing_all
from cdjax.outputs.rasters import write_png


def write_prior(folder: PriorFolder, scene: str, prior: ScenePrior) -> None:
    """The PNG is put in place last, and so marks the scene as done."""
    with replacing_all() as stage:
        write_png(stage(path := folder.label_path(scene)), prior.label)
        np.savez_compressed(
            stage(path.with_suffix(".npz")), regions=prior.regions, fingerprint=prior.fingerprint
        )
