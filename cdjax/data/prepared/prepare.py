"""Writes a data folder as prepared data, which `records` reads."""

import contextlib
import dataclasses
import io
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds

from cdjax.data.dataset import Dataset, checked
from cdjax.data.prepared import records
from cdjax.data.roots import open_layout
from cdjax.data.settings import SourceSettings
from cdjax.data.splits.choosing import choose_splits
from cdjax.imagery import FilePair, Pair
from cdjax.runtime import progress, require, warning
from cdjax.runtime.files import replacing, write_json

MAX_TILE_SIZE = 1024


class ChangePairs(tfds.core.GeneratorBasedBuilder, skip_registration=True):  # type: ignore[call-arg]
    """Holds tiles of two dates, in the number type of their files."""

    VERSION = tfds.core.Version("1.0.0")

    def __init__(self, dataset: Dataset, splits: dict[str, list[Pair]], folder: Path) -> None:
        self._dataset, self._splits = dataset, splits
        super().__init__(data_dir=folder, file_format="array_record")

    def _info(self) -> tfds.core.DatasetInfo:
        # Not `Image`, which imports TensorFlow and stops at four bands.
        def array(dtype: Any, *bands: int, doc: str | None = None) -> tfds.features.Tensor:
            shape = (None, None, *bands)
            return tfds.features.Tensor(shape=shape, dtype=np.dtype(dtype).type, encoding="bytes", doc=doc)

        bands = self._dataset.bands
        features = {
            "name": tfds.features.Text(),
            "before": array(bands.dtype, len(bands)),
            "after": array(bands.dtype, len(bands)),
            "label": array(np.uint8, doc="0 unchanged, 1 changed or from 1 the class, 255 unlabelled"),
            "valid": array(np.uint8, doc="0 where either date has no data"),
        }
        # The records stay in order, so that the index can say which one is which tile.
        return tfds.core.DatasetInfo(
            builder=self, features=tfds.features.FeaturesDict(features), disable_shuffling=True
        )

    def _split_generators(self, dl_manager: Any) -> dict[str, Any]:
        return {split: self._generate_examples(split) for split in self._splits}

    def _generate_examples(self, split: str) -> Iterator[tuple[int, dict[str, Any]]]:
        pairs, bands = self._splits[split], self._dataset.bands
        for position, pair in enumerate(progress.track(pairs, f"Writing {split}", len(pairs))):
            raw = pair.read()
            label = self._dataset.encoding.label(raw)
            record = {
                "name": pair.name,
                "before": bands.select(raw.before, raw.valid),
                "after": bands.select(raw.after, raw.valid),
                "label": label if pair.labeled else np.full_like(label, 255),
                "valid": np.ones_like(label) if raw.valid is None else raw.valid.view(np.uint8),
            }
            yield position, record


def prepare(settings: SourceSettings, out: Path, tile_size: int, seed: int) -> dict[str, int]:
    """Writes the shards, and returns each split's number of tiles. `seed` draws a missing val or test."""
    require(16 <= tile_size <= MAX_TILE_SIZE, f"--tile-size is {tile_size}. Give 16 to {MAX_TILE_SIZE}.")
    _require_free(out)
    # The papers' configs and `evaluate` need the pairs as they are, so corrected ones are kept beside them.
    asked, settings = settings, settings.uncorrected()
    layout = open_layout(settings)
    require(not layout.is_prepared, f"{layout.root} is prepared already. Name the folder of images.")
    if layout.answers:
        cause, remedy = "Prepared data holds no answers.", "Train on the folder to use them."
        progress.say(warning("answers_left_out", cause, remedy))
        layout = dataclasses.replace(layout, answers=None)
    dataset = checked(layout, choose_splits(layout, settings, tile_size, seed), settings)
    named = zip(("train", "unlabeled", "val", "test"), dataset.splits, strict=True)
    splits = {name: pairs for name, pairs in named if pairs}
    corrected = _corrected([pair for pairs in splits.values() for pair in pairs], asked)
    positions = {pair: position for position, pair in enumerate(corrected)}
    index = {
        "format_version": records.FORMAT_VERSION if (classes := dataset.encoding.classes) else 1,
        **({"classes": classes.to_json()} if classes else {}),
        "id": uuid.uuid4().hex,
        "seed": seed,
        "imagery": dataset.bands.metadata and dataset.bands.metadata._asdict(),
        "splits": {
            split: [[pair.scene, pair.window, *dataset.sizes[pair.name]] for pair in pairs]
            for split, pairs in splits.items()
        },
        "corrected": {
            split: {str(number): positions[pair] for number, pair in enumerate(pairs) if pair in corrected}
            for split, pairs in splits.items()
        },
        "subsets": {name: read_list() for name, read_list in layout.subsets.items()},
    }

    extra = {records.CORRECTED: list(corrected.values())} if corrected else {}
    tfds.disable_progress_bar()
    tfds.core.utils.gcs_utils._is_gcs_disabled = True  # Or TFDS looks for a data set of this name on GCS.
    with replacing(out) as scratch, contextlib.redirect_stdout(io.StringIO()):
        builder = ChangePairs(dataset, splits | extra, scratch / "build")
        builder.download_and_prepare(download_config=tfds.download.DownloadConfig(try_download_gcs=False))
        for file in Path(builder.data_dir).iterdir():
            file.rename(scratch / file.name)
        shutil.rmtree(scratch / "build")
        write_json(scratch / records.INDEX, index)
        _require_free(out)  # What was put there meanwhile would be lost.
    return {split: len(pairs) for split, pairs in splits.items()}


def _corrected(pairs: list[Pair], asked: SourceSettings) -> dict[Pair, Pair]:
    """Returns the tiles whose scene has a clear shift or a collar, each with its corrected form."""
    keys: dict[str, Any] = {"align": asked.align, "keep_collars": asked.keep_collars}
    forms = {
        pair: dataclasses.replace(pair, options=dataclasses.replace(pair.options, **keys))
        for pair in pairs
        if isinstance(pair, FilePair) and asked.align is not False
    }
    codes = {"collar"} if asked.align else {"collar", "aligned"}
    scenes = {form.scene: form for form in forms.values()}
    differing = {name for name, form in scenes.items() if codes & {note.code for note in form.scene_notes()}}
    if differing:
        progress.say(
            f"{len(differing):,} pairs have a clear shift or a collar, and are also stored without it. "
            "Training uses that form, unless data.align is false."
        )
    return {pair: form for pair, form in forms.items() if form.scene in differing}


def _require_free(out: Path) -> None:
    is_free = not out.exists() or (out.is_dir() and not any(out.iterdir()))
    require(is_free, f"{out} exists. Choose a new --out.")
