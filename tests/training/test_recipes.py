"""The parts of the authors' recipes that lie around the train step."""

import dataclasses
import json

import jax
import numpy as np
import PIL.Image
import pytest
import torch
from flax.traverse_util import flatten_dict

import cdjax
from cdjax.config.schema import to_settings
from cdjax.data.batches.geometry import RandomCrop
from cdjax.imagery.bands import RGB
from cdjax.inference.detector import Detector
from cdjax.main import main
from cdjax.methods import METHODS
from cdjax.methods.losses import LOSSES, cross_entropy
from cdjax.models import NETWORKS
from cdjax.models.network import Normalization, initialize
from cdjax.models.ops.lowering import lowering
from cdjax.models.pspnet import Decoder
from cdjax.testing import _batch, _learner
from cdjax.training.starting import with_normal_kernels
from cdjax.training.step import Execution
from tests import support
from tests.support import normal
from tests.tiny import Tiny

STILL = {"data.min_scale": 1, "data.max_scale": 1, "data.labeled_fraction": 1, "method.name": "supervised"}


def config(root, **keys):
    return cdjax.load_config(support.TINY_CONFIG, {"data.root": root, **keys})


def standardized(image):
    return (image - image.mean()) / image.std()


def test_weighted_cross_entropy_is_pytorchs():
    logits, label = normal(2, 5, 6, 2), np.random.default_rng(0).choice([0, 1, 255], (2, 5, 6))
    inputs = torch.tensor(logits).permute(0, 3, 1, 2), torch.tensor(label), torch.tensor([0.46, 1.95])
    expected = torch.nn.functional.cross_entropy(*inputs, ignore_index=255)
    assert cross_entropy(logits, label, 1.95 / 0.46) == pytest.approx(expected.item(), rel=1e-5)
    assert cross_entropy(logits, np.full_like(label, 255), 4) == 0


def test_snunets_dice_is_a_mean_over_classes_and_columns():
    logits, label = normal(2, 5, 6, 2), (normal(2, 5, 6, seed=1) > 0).astype(int)
    guess, truth = np.exp(logits) / np.exp(logits).sum(-1, keepdims=True), np.eye(2)[label]
    by_hand = 1 - (2 * (guess * truth).sum((0, 1)) / (guess + truth).sum((0, 1))).mean()
    assert LOSSES["dice_by_column"](logits, label) == pytest.approx(by_hand, rel=1e-5)


def test_kernels_start_with_their_authors_deviations():
    decoder = Decoder().init(jax.random.key(0), np.zeros((1, 1, 1, 512), np.float32), (8, 8))["params"]
    assert np.std(decoder["hidden"]["kernel"]) == pytest.approx(0.0208, rel=0.01)
    assert np.std(decoder["classifier"]["kernel"]) == pytest.approx(0.25, rel=0.2)
    start = initialize(Tiny(64), 0, 3)
    for path, leaf in flatten_dict(with_normal_kernels(start, 0.02, 0)).items():
        if path[-1] == "kernel":
            assert leaf.std() == pytest.approx(0.02, rel=0.15)
        else:
            np.testing.assert_array_equal(leaf, flatten_dict(start)[path])


@pytest.mark.parametrize("kind", ["bicubic", "bilinear"])
@pytest.mark.parametrize("scale", [0.5, 0.8, 2])
def test_a_crop_is_resampled_as_by_pillow(kind, scale):
    image, side = support.draw_pair(0, 40, 40)[0], round(40 * scale)
    crop = RandomCrop(side, scale, scale, False, (0,) * 3, resampling=kind)
    drawn = crop.draw((40, 40), np.empty((0, 2), int), np.random.default_rng(0))._replace(flips=False)
    expected = np.asarray(PIL.Image.fromarray(image).resize((side, side), PIL.Image.Resampling[kind.upper()]))
    np.testing.assert_array_equal(drawn.image(image, (0,) * 3), expected)
    deep = drawn.image(np.dstack([image, image]).astype("uint16"), (0,) * 6)
    assert deep.dtype == "uint16"
    np.testing.assert_allclose(deep[..., 3:].clip(0, 255), expected, atol=2)


@pytest.mark.parametrize("seed", range(5))
def test_a_part_is_resampled_as_within_the_whole(seed):
    image, random = support.draw_pair(0, 40, 44)[0], np.random.default_rng(seed)
    crop = RandomCrop(30, 0.8, 2, False, (0,) * 3, resampling="bicubic").draw((40, 44), [], random)
    whole = PIL.Image.fromarray(image).resize((crop.columns.length, crop.rows.length), PIL.Image.BICUBIC)
    expected = np.asarray(whole)[crop.rows.kept, crop.columns.kept]
    np.testing.assert_allclose(
        crop._replace(flips=False).image(image, (0,) * 3), expected.astype(int), atol=1
    )


def test_padding_the_grey_square_and_the_second_draw(scenes):
    keys = {"data.crop_size": 64, "data.min_scale": 1, "data.max_scale": 1, "data.black_padding": True}
    keys |= {"method.name": "unimatch", "method.unimatch.redraws": True}
    batch = next(cdjax.batches(config(scenes, **keys)))["unlabeled"]
    one, other = (each["weak"]["before"] for each in (batch, batch["redrawn"]))
    assert not one[:, 40:].any() and (one != other).any()
    np.testing.assert_array_equal(one.sum((1, 2)), other.sum((1, 2)))  # The same pairs, perhaps flipped.

    keys = {"data.crop_size": 128, "data.cutout_size": 17, "method.name": "fpa"}
    strong = next(cdjax.batches(config(scenes, **keys)))["unlabeled"]["strong"]["after"]
    assert 17 * 17 in (strong == 127).all(-1).sum((1, 2))


def test_both_dates_may_be_blurred_alike():
    image, _, mask = support.draw_pair(0)
    data = {
        split: [(image + index, image + index, mask)] for index, split in enumerate(("train", "val", "test"))
    }
    for alike in (False, True):
        keys = STILL | {"data.blur_chance": 1, "data.blur_dates_alike": alike}
        batch = next(cdjax.batches(cdjax.load_config(support.TINY_CONFIG, keys), data=data))["labeled"]
        assert np.array_equal(batch["before"], batch["after"]) == alike


def test_an_epoch_holds_each_standardised_crop_of_train_and_val_once(scenes):
    keys = {"data.standardize": True, "data.train_on_val": True, "data.crop_stride": 7, "eval.threshold": 0.5}
    keys |= {"train.steps": None, "train.epochs": 1, "train.batch_size": 6}
    images = [np.asarray(PIL.Image.open(path)) for path in scenes.glob("[tv][ra]*/B/*.png")]
    crops = [
        standardized(each)[y : y + 32, x : x + 32] for each in images for y in (0, 7) for x in (0, 7, 14)
    ]
    seen = np.concatenate(
        [each["labeled"]["after"] for each in cdjax.batches(config(scenes, **STILL | keys))]
    )
    np.testing.assert_allclose(
        *(np.sort(np.sum(each, (1, 2, 3), float)) for each in (seen, crops)), atol=0.01
    )
    with pytest.raises(cdjax.UserError, match="leaves no val"):
        to_settings(config(scenes, **{"data.train_on_val": True}))


@pytest.mark.parametrize("key", ["data.standardize", "data.crop_stride"])
def test_prepared_data_is_refused_where_a_key_needs_the_files(key):
    with pytest.raises(cdjax.UserError, match=r"Name their folder|name the folder of images"):
        cdjax.batches(config(support.REPOSITORY / "tests/formats/v1/prepared", **STILL | {key: "1"}))


@pytest.mark.long
def test_a_model_standardises_whatever_it_maps_or_scores(scenes, tmp_path, model):
    keys = {"data.standardize": True, "data.train_on_val": True, "eval.threshold": 0.3, "eval.tile_size": 64}
    results = cdjax.train(config(scenes, **STILL | keys), tmp_path)
    assert (results["val"], results["step"], results["pairs"]["val"]) == (None, 24, 0)
    assert cdjax.evaluate(tmp_path / "model", scenes)["tp"] == results["test"]["tp"] > 0
    (before, after, _), detector = support.draw_pair(9, 64, 64), cdjax.load(tmp_path)
    (saved,) = detector._models
    expected = (
        Tiny().apply(saved.variables, standardized(before)[None], standardized(after)[None]).probability[0]
    )
    for dates in ((before, after), (before * np.uint16(9) + 50, after * np.uint16(20))):
        np.testing.assert_allclose(detector.probability(*dates, accept="all"), expected, atol=1e-4)
    with pytest.raises(cdjax.UserError):
        Detector((model, saved)).probability(before, after)
    assert main(["export", str(tmp_path), f"--out={tmp_path / 'model.onnx'}"]) == 1


@pytest.mark.long
def test_only_the_bands_in_use_are_standardised_together(scenes, tmp_path):
    cdjax.train(config(scenes, **STILL | {"data.standardize": True}), tmp_path / "run")
    for path in scenes.glob("test/*/*.png"):
        image = np.atleast_3d(PIL.Image.open(path))
        wider = image if path.parent.name == "label" else np.dstack([image[..., :2] // 9, image])
        support.save_raster(tmp_path / "wide" / path.relative_to(scenes).with_suffix(".tif"), wider)
    narrow = cdjax.evaluate(tmp_path / "run", scenes)
    wide = cdjax.evaluate(tmp_path / "run", tmp_path / "wide", bands=[3, 4, 5])
    assert (wide["tp"], wide["fp"]) == (narrow["tp"], narrow["fp"])
    detector = cdjax.load(tmp_path / "run")
    expected = detector.probability(*(scenes / f"test/{date}/0.png" for date in "AB"))
    found = detector.probability(*(tmp_path / f"wide/test/{date}/0.tif" for date in "AB"), bands=[3, 4, 5])
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_logits_are_averaged_over_scales_as_in_fpas_code(model):
    model = dataclasses.replace(model, predictor=dataclasses.replace(model.predictor, zoom=1, tile_size=32))
    dates, total = support.draw_pair(0, 32, 32)[:2], 0

    def resized(images, side, **how):
        return support.in_torch(
            lambda x: torch.nn.functional.interpolate(x, side, mode="bilinear", **how), images
        )

    for side in (32, 40):
        scaled = (resized(np.asarray(Normalization(RGB.mean, RGB.std)(date[None])), side) for date in dates)
        logits = np.asarray(model.predictor.network.apply(model.variables, *scaled).logits)
        total += resized(logits, 32, align_corners=True)[0] / 2
    found = Detector((model,)).probability(*dates, test_scales=np.array([1, 1.25]))
    np.testing.assert_allclose(found, jax.nn.softmax(total)[..., 1], atol=1e-5)
    assert np.abs(found - Detector((model,)).probability(*dates)).max() > 1e-3
    for wrong in ([], [0], 1.25, [1, 9], ["1"]):
        with pytest.raises(cdjax.UserError, match="Give factors"):
            Detector((model,)).probability(*dates, test_scales=wrong)


@pytest.mark.long
def test_a_config_and_evaluate_test_alike(scenes, tmp_path, capsys):
    results = cdjax.train(config(scenes, **{"eval.test_scales": "1,1.5", "eval.test_flips": True}), tmp_path)
    assert main(["evaluate", str(tmp_path), f"--data={scenes}", "--test-scales=1,1.5", "--flips"]) == 0
    again, plain = json.loads(capsys.readouterr().out), cdjax.evaluate(tmp_path, scenes)
    assert (again["iou"], again["tiles"]) == (results["test"]["iou"], results["tiles"])
    assert plain["iou"] != again["iou"]
    assert main(["table", str(tmp_path)]) == 0
    assert "at scales 1 and 1.5, with flips" in capsys.readouterr().out


@pytest.mark.long
def test_a_run_in_float64_resumes_exactly_and_maps(scenes, tmp_path):
    its = config(scenes, **{"train.precision": "float64", "method.name": "self_training", "train.steps": 12})
    assert cdjax.train(its, tmp_path)["precision"] == "float64"
    assert not jax.config.jax_enable_x64
    losses = support.losses(tmp_path)
    assert len(losses) == 12
    assert all(float(np.float32(loss)) != loss for _, loss in losses)
    (tmp_path / "results.json").unlink()
    (tmp_path / "checkpoints/12").rename(tmp_path / "last")
    cdjax.train(its, tmp_path)
    np.testing.assert_array_equal(support.losses(tmp_path), losses)
    detector, dates = cdjax.load(tmp_path), support.draw_pair(0)[:2]
    assert (
        0
        < np.abs(detector.probability(*dates, precision="float64") - detector.probability(*dates)).max()
        < 1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "method"),
    [
        *(("tiny", each) for each in METHODS),
        *((each, "supervised") for each in sorted(NETWORKS.keys() - {"tiny"})),
    ],
)
def test_a_step_in_float64_keeps_its_state_and_loss_so(network, method):
    learner = _learner(NETWORKS[network](), METHODS[method]())
    learner = dataclasses.replace(learner, execution=Execution("float64"))
    with jax.enable_x64(True), lowering("accelerator"):
        start = learner.state_shapes()
        state, logs = jax.eval_shape(learner.step, start, _batch(learner.method, 2, (32, 32)))
    assert jax.tree.map(lambda leaf: leaf.dtype, state) == jax.tree.map(lambda leaf: leaf.dtype, start)
    assert logs["loss"].dtype == "float64"
    assert "float32" not in {str(leaf.dtype) for leaf in jax.tree.leaves(state)}
