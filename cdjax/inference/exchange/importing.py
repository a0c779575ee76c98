"""Makes a saved model of an authors' checkpoint."""

from pathlib import Path

import jax
import numpy as np

from cdjax.imagery import RGB
from cdjax.imagery.writers.seals import require_no_input, require_output, require_replaceable, sealing
from cdjax.inference.saved import FILES, SavedModel
from cdjax.inference.tiles.predictor import Predictor
from cdjax.models.weights.authors import Imported, read_checkpoint
from cdjax.runtime import UserError, require


def import_checkpoint(
    checkpoint: Path, folder: Path, averaged: bool = False, overwrite: bool = False
) -> Imported:
    """Saves the checkpoint as a model. All the authors use 8-bit tiles of 256 px and a threshold of 0.5."""
    require_output(folder, [checkpoint], is_folder=True)
    if folder.exists() and {each.name for each in folder.iterdir()} - set(FILES):
        raise UserError(f"{folder} holds other files than a model's, which would be lost. Name a new folder.")
    for name in FILES:
        require_no_input(folder / name, [checkpoint])
    require_replaceable(folder, overwrite)
    imported = read_checkpoint(checkpoint, averaged)
    is_finite = all(np.isfinite(tensor).all() for tensor in jax.tree.leaves(imported.variables))
    require(is_finite, f"{checkpoint} holds weights that are not finite. Import an earlier checkpoint.")
    bands = RGB.in_unit_range() if imported.network.unit_range else RGB
    model = SavedModel(Predictor(imported.network, bands, zoom=1, tile_size=256), imported.variables, 0.5)
    with sealing(overwrite) as stage:
        model.save(stage(folder))
    return imported
