"""Lets runs resume that were stored before workdirs had a command.json."""

from typing import Any

from cdjax.config.loading import shipped_configs
from cdjax.config.recipes import few_label_recipe, isnet_recipe, thesis_recipe, unimatch_recipe
from cdjax.config.schema import as_stored, default_config, dotted
from cdjax.data import OF_EARLIER_RUNS

BEFORE_CORRECTIONS = dotted({"data": OF_EARLIER_RUNS})
"""These values describe the runs that began before pairs were corrected by default."""

_TEACHERS = "adaptive_augmentation adaptive_threshold adasemicd mean_teacher region_snapping share_matching"
_IN_THE_FIRST_RELEASE: dict[str, dict[str, Any]] = {
    "demo": {"data.min_scale": 0.75, "data.max_scale": 1.5, "optimizer.constant_share": 0.0},
    "quick": {"data.color_jitter": 0.2, "eval.every": 100, "method.name": "share_matching"}
    | {"optimizer.backbone_factor": 1.0, "optimizer.learning_rate": 2e-3, "train.steps": 500}
    | {f"method.{name}.decay": 0.97 for name in _TEACHERS.split()},
}
_BEFORE_PLANS: dict[str, tuple[Any, ...]] = {
    "data.crop_size": (128, 96, 168),
    "data.seek_change": (0.5,),
    "eval.every": (200, 300, 400),
    "eval.every_epochs": (5,),
    "eval.tile_size": (512,),
    "train.epochs": (80,),
    "train.labels_alone_share": (0.4,),
    "train.steps": (2000, 1500, 4000),
}
"""`quick`, `accurate` and `best` had these values for the keys that they now leave to the plan."""
_BEFORE_AUTHORS_RECIPES = {"data.blur_chance": 0.5, "eval.every_epochs": 5, "eval.metric": "iou"}
"""The papers' configs had these values before they followed their authors' code."""


def keys_the_user_may_have_set(
    stored: dict[str, Any], asked: dict[str, Any], command: dict[str, Any]
) -> set[str]:
    """Returns the keys that the user sets now, and those of the run that do not hold a former default."""
    is_uncorrected = (BEFORE_CORRECTIONS | stored)["data.accept"] == OF_EARLIER_RUNS["accept"]
    former = dict(BEFORE_CORRECTIONS) if is_uncorrected else {}
    if "train.fixed_statistics" not in stored:  # The second release added that key.
        former |= _IN_THE_FIRST_RELEASE.get(command["config"], {})
    if is_uncorrected and stored.get(key := "method.unimatch_v2.decay") in (0.9, 0.97, 0.99):
        former[key] = stored[key]  # The second release's laptop recipes gave it their teachers' decay.
    planned = (key for key in _BEFORE_PLANS if asked[key] is None)
    former |= {key: stored[key] for key in planned if stored.get(key) in _BEFORE_PLANS[key]}
    former |= {"model.dino_fpn.zoom": 1.5} if command["config"] in ("accurate", "best") else {}
    former |= {} if "eval.test_scales" in stored else _BEFORE_AUTHORS_RECIPES
    keys = {key for key, value in stored.items() if (key, value) not in former.items()}
    if command["config"]:  # Or else a recipe's values count among the overrides.
        keys |= command["overrides"].keys()
    if command["config"] not in shipped_configs():  # The user's own config may have gained a key since.
        recipes = [default_config(), thesis_recipe(""), unimatch_recipe(""), isnet_recipe("", 1, 1)]
        ours = [as_stored(each.to_dict()) for each in recipes]
        if asked["plan.width"]:
            plan = {key: asked[key] for key in asked if key.startswith("plan.")}
            ours.append(as_stored(few_label_recipe().to_dict()) | plan)
        keys |= {key for key in asked if all((key, asked[key]) not in each.items() for each in ours)}
    return keys
