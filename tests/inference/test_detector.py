import dataclasses
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cdjax
from cdjax.imagery.metadata import Metadata
from cdjax.imagery.pairs import Window
from cdjax.inference.detector import Detector
from cdjax.inference.tiles.predictor import Predictor
from tests.inference.support import direct, tiny_model
from tests.support import draw_pair, save_image, save_raster


@given(st.integers(1, 70), st.integers(1, 70), st.integers(1, 40), st.booleans())
def test_tiles_cover_every_pixel_once(height, width, size, merge_remainder):
    visits = np.zeros((height + 3, width + 5), int)
    for window in Window(3, 5, height, width).tiles(size, merge_remainder):
        assert visits[window.slices].shape == window[2:]
        assert max(window[2:]) <= (2 * size - 1 if merge_remainder else size)
        visits[window.slices] += 1
    assert (visits[3:, 5:] == 1).all()
    assert visits.sum() == height * width


def test_without_overlap_each_tile_is_one_plain_forward_pass(model, detector):
    before, after, _ = draw_pair(0, 70, 75)
    probability = detector.probability(before, after, overlap=0)
    expected = direct(model, before[32:64, :32], after[32:64, :32])
    assert probability.shape == (70, 75)
    np.testing.assert_allclose(probability[32:64, :32], expected, atol=1e-5)
    np.testing.assert_array_equal(detector.predict(before, after, overlap=0), probability > 0.45)


def test_a_downscaling_model_sees_block_means(model, detector):
    before, after, _ = draw_pair(0, 32, 32)
    predictor = dataclasses.replace(model.predictor, zoom=0.5, tile_size=64)
    halving = Detector((dataclasses.replace(model, predictor=predictor),))
    large = halving.probability(*(image.repeat(2, 0).repeat(2, 1) for image in (before, after)))
    assert large.shape == (64, 64)
    np.testing.assert_allclose(
        large.reshape(32, 2, 32, 2).mean((1, 3)), detector.probability(before, after), atol=0.02
    )


def test_a_saved_model_predicts_the_same_from_files(model, detector, tmp_path):
    before, after, _ = draw_pair(1)
    save_image(tmp_path / "before.png", before)
    save_image(tmp_path / "after.png", after)
    model.save(tmp_path / "model")
    for path in (tmp_path, tmp_path / "model"):
        loaded = cdjax.load(path)
        assert loaded.threshold == 0.45
        probability = loaded.probability(tmp_path / "before.png", str(tmp_path / "after.png"))
        np.testing.assert_array_equal(probability, detector.probability(before, after))


def test_bad_models_and_inputs_are_named(model, detector, tmp_path):
    before, after, _ = draw_pair(1)
    with pytest.raises(cdjax.UserError, match="differ in shape"):
        detector.predict(before, after[1:])
    with pytest.raises(cdjax.UserError, match=r"trained on uint8.*scale="):
        detector.predict(before / 255, after / 255)
    with pytest.raises(cdjax.UserError, match=r"no model\.json"):
        cdjax.load(tmp_path)

    model.save(tmp_path / "model")
    (tmp_path / "model" / "weights.safetensors").write_bytes(b"cut")
    with pytest.raises(cdjax.UserError, match="damaged"):
        cdjax.load(tmp_path)
    (tmp_path / "model" / "model.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(cdjax.UserError, match="Upgrade"):
        cdjax.load(tmp_path)


def test_other_bands_and_ranges_are_refused_with_the_argument_that_mends_them(detector):
    before, after, _ = draw_pair(1, 32, 64)  # Whole tiles, since the padding is rounded to the number type.
    expected = detector.probability(before, after)
    deep = [
        np.dstack([image[..., ::-1], image[..., :2]]).astype(np.uint16) * 256 for image in (before, after)
    ]
    with pytest.raises(cdjax.UserError, match=r"takes 3 bands, and the image has 5.*bands="):
        detector.predict(*deep)
    with pytest.raises(cdjax.UserError, match="scale="):
        detector.predict(*deep, bands=(3, 2, 1))
    np.testing.assert_allclose(
        detector.probability(*deep, bands=(3, 2, 1), scale=1 / 256), expected, atol=1e-6
    )


def test_nodata_in_is_nodata_out(detector):
    before, after, _ = (array.astype(np.float32) for array in draw_pair(1))
    after[:5, :7, 1] = np.nan
    np.testing.assert_array_equal(np.isnan(detector.probability(before, after)), np.isnan(after[..., 1]))
    assert not detector.predict(before, after)[:5, :7].any()


def test_masked_arrays_are_nodata(detector):
    before, after, mask = draw_pair(1)
    masked = np.ma.array(after, mask=np.dstack([mask > 0] * 3))
    np.testing.assert_array_equal(np.isnan(detector.probability(before, masked)), mask > 0)


@pytest.fixture
def passes(monkeypatch):
    """Every tile that the network is given."""
    seen, stream = [], Predictor.stream

    def watched(self, variables, tiles, batch_size):
        return stream(self, variables, (seen.append(tile[0]) or tile for tile in tiles), batch_size)

    monkeypatch.setattr(Predictor, "stream", watched)
    return seen


def test_an_image_of_one_tile_is_one_forward_pass(model, detector, passes):
    before, after, _ = draw_pair(0, 32, 32)
    np.testing.assert_allclose(detector.probability(before, after), direct(model, before, after), atol=1e-6)
    np.testing.assert_array_equal(passes, [before])


def test_tiles_without_data_are_skipped(detector, passes):
    before, after, _ = (array.astype(np.float32) for array in draw_pair(1, 64, 96))
    after[:, 10:] = np.nan
    probability = detector.probability(before, after, overlap=0)
    assert len(passes) == 2
    np.testing.assert_array_equal(np.isnan(probability), np.isnan(after[..., 0]))
    assert np.isnan(detector.probability(before, after * np.nan)).all()
    assert len(passes) == 2


def test_flips_and_ensembles_are_means(model, detector):
    before, after, _ = draw_pair(0, 32, 32)
    mirrored = [
        np.flip(direct(model, np.flip(before, axes), np.flip(after, axes)), axes)
        for axes in ((), 0, 1, (0, 1))
    ]
    np.testing.assert_allclose(
        detector.probability(before, after, flips=True), np.mean(mirrored, 0), atol=1e-6
    )

    other = dataclasses.replace(tiny_model(seed=1), threshold=0.55)
    before, after, _ = draw_pair(0, 70, 75)
    each = [Detector((member,)).probability(before, after, flips=True) for member in (model, other)]
    ensemble = Detector((model, other))
    np.testing.assert_allclose(ensemble.probability(before, after, flips=True), np.mean(each, 0), atol=1e-6)
    assert ensemble.threshold == 0.5


def test_models_of_clearly_different_pixel_sizes_are_not_averaged(model):
    def trained_on(size):
        bands = dataclasses.replace(model.predictor.bands, metadata=Metadata(3, "uint8", pixel_size=size))
        return dataclasses.replace(model, predictor=dataclasses.replace(model.predictor, bands=bands))

    before, after, _ = draw_pair(0, 32, 32)
    with pytest.raises(cdjax.UserError, match=r"pixels of 0\.5 to 2 m"):
        Detector((trained_on(2), trained_on(0.5))).predict(before, after)
    assert Detector((trained_on(2), trained_on(1.5))).predict(before, after).shape == (32, 32)


def test_a_bounding_box_is_in_the_coordinates_of_the_earlier_date(detector, tmp_path):
    before, after, _ = draw_pair(0, 70, 75)
    expected = detector.probability(before[10:50, 5:], after[10:50, 5:])
    np.testing.assert_array_equal(detector.probability(before, after, bbox=(5, 10, 99, 50)), expected)
    paths = save_raster(tmp_path / "a.tif", before), save_raster(tmp_path / "b.tif", after)
    box = (500_050, 4_599_505, 501_000, 4_599_900)
    np.testing.assert_array_equal(detector.probability(*paths, bbox=box), expected)
    with pytest.raises(cdjax.UserError, match=r"outside.*spans 500000,4599300,500750,4600000"):
        detector.predict(*paths, bbox=(5, 10, 99, 50))
