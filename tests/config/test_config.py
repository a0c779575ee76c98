import pytest

import cdjax
from cdjax.config.loading import shipped_configs
from cdjax.config.schema import to_settings
from cdjax.methods.fpa import FPA
from cdjax.methods.mean_teacher import MeanTeacher
from cdjax.models.pspnet import PSPNet
from cdjax.training.optimizer import OptimizerSettings

PROMISED = {
    "seed": "3",
    "data.root": "somewhere",
    "data.labeled_fraction": "1",
    "data.crop_size": "64",
    "data.workers": "2",
    "model.name": "pspnet",
    "model.pretrained": "",
    "method.name": "supervised",
    "train.steps": "5",
    "train.batch_size": "2",
    "train.checkpoint_every": "4",
    "train.log_every": "1",
}


@pytest.mark.parametrize("name", shipped_configs())
def test_every_config_has_the_promised_keys(name):
    settings = to_settings(cdjax.load_config(name, PROMISED))
    assert (settings.seed, settings.train.steps, settings.data.workers, settings.pretrained) == (3, 5, 2, "")


def test_fpa_whu_is_the_authors_recipe():
    settings = to_settings(cdjax.load_config("fpa_whu"))
    assert (settings.network, settings.method) == (PSPNet(50, "deep"), FPA(confidence=0.95))
    assert settings.optimizer == OptimizerSettings(
        "sgd", 0.01, 0.1, 0.9, 1e-4, warmup_share=0, decay_power=0.9
    )
    assert (settings.train.epochs, settings.train.batch_size, settings.unlabeled_batch_size) == (80, 8, 8)
    assert (settings.data.crop_size, settings.eval.threshold) == (256, 0.5)
    assert (settings.data.resampling, settings.data.cutout_size) == ("bicubic", 17)
    assert (settings.eval.metric, settings.eval.test_scales) == ("mean_iou", (1, 1.25))


def test_another_name_brings_its_own_defaults():
    config = cdjax.load_config("fpa_whu")
    config.method.name = "mean_teacher"
    settings = to_settings(config)
    assert settings.method == MeanTeacher()
    assert "fpa" not in settings.record["method"]


def test_only_optional_keys_take_none():
    assert cdjax.load_config("fpa_whu", {"eval.threshold": "None"}).eval.threshold is None
    with pytest.raises(cdjax.UserError, match="whole number"):
        cdjax.load_config("fpa_whu", {"train.batch_size": None})


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("train.step", "3", "Did you mean 'train.steps'"),
        ("method.confidence", "0.9", "Did you mean 'method.fpa.confidence'"),
        ("method.name", "fixup", "Choose from: .*fpa, mean_teacher, prior_guided, rcr"),
        ("model.name", "psp_net", "Did you mean 'pspnet'"),
        ("method.mean_teacher.decay", "0.9", "no effect, since method.name is 'fpa'"),
        ("train.steps", "many", "train.steps takes a whole number, not 'many'"),
        ("data.quarter_turns", "perhaps", "true or false"),
        ("train.steps", "0", "train.steps is 0"),
        ("data.labeled_fraction", "10", "such as 0.1"),
        ("optimizer.name", "adamww", "Did you mean 'adamw'"),
        ("eval.threshold", "1.5", "between 0 and 1"),
        ("seed", "-1", "seed is -1"),
    ],
)
def test_a_mistake_names_its_key_and_remedy(key, value, message):
    with pytest.raises(cdjax.UserError, match=message):
        to_settings(cdjax.load_config("fpa_whu", {key: value}))


def test_a_typo_in_a_config_file_suggests_the_near_key(tmp_path):
    source = shipped_configs()["demo"].read_text().replace("learning_rate", "lerning_rate")
    (tmp_path / "mine.py").write_text(source)
    with pytest.raises(cdjax.UserError, match=r'mine\.py.*Did you mean "learning_rate"'):
        cdjax.load_config(tmp_path / "mine.py")
