"""SAM and CLIPSeg through the classes of `transformers`, with tiny random weights."""

import json
import shutil
import string

import numpy as np
import PIL.Image
import pytest
import torch
import transformers

from cdjax.data.prior_files import PriorFolder
from cdjax.labeling.priors import sources
from cdjax.main import main
from tests import support

TINY = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}


@pytest.fixture(scope="module")
def pairs(tmp_path_factory):
    root = support.write_pairs(tmp_path_factory.mktemp("pairs"), ["moved", "same"], ("A", "B"))
    (root / "B/same.png").write_bytes((root / "A/same.png").read_bytes())
    return root


@pytest.fixture(scope="module")
def tiny_sam(tmp_path_factory):
    torch.manual_seed(0)
    sizes, folder = {"image_size": 64, "patch_size": 8}, tmp_path_factory.mktemp("sam")
    vision = {
        "output_channels": 16,
        "num_pos_feats": 8,
        "mlp_dim": 16,
        "window_size": 4,
        "global_attn_indexes": [1],
    }
    model = transformers.SamModel(
        transformers.SamConfig(
            vision_config=TINY | sizes | vision,
            prompt_encoder_config={"hidden_size": 16, **sizes},
            mask_decoder_config=TINY | {"mlp_dim": 16, "iou_head_hidden_dim": 16},
        )
    ).requires_grad_(False)
    for weights in model.parameters():
        if weights.ndim > 1:
            weights.normal_(0, weights[0].numel() ** -0.5)
    # Sure of itself and with sharp masks, as a trained one is.
    model.mask_decoder.iou_prediction_head.proj_out.bias.fill_(2)
    for head in model.mask_decoder.output_hypernetworks_mlps:
        head.proj_out.weight.mul_(1000)
    model.save_pretrained(folder)
    images = transformers.SamImageProcessor(size={"longest_edge": 64}, pad_size={"height": 64, "width": 64})
    transformers.SamProcessor(images).save_pretrained(folder)
    return folder


def save_clipseg(folder, bias):
    torch.manual_seed(0)
    letters = [letter + end for letter in string.ascii_lowercase for end in ("", "</w>")]
    vocabulary = {token: index for index, token in enumerate([*letters, "<|startoftext|>", "<|endoftext|>"])}
    ends = {"bos_token_id": 52, "eos_token_id": 53, "pad_token_id": 53}
    model = transformers.CLIPSegForImageSegmentation(
        transformers.CLIPSegConfig(
            text_config=TINY | {"intermediate_size": 16, "vocab_size": 54, **ends},
            vision_config=TINY | {"intermediate_size": 16, "image_size": 32, "patch_size": 4},
            projection_dim=16,
            extract_layers=[0, 1],
            reduce_dim=8,
            decoder_intermediate_size=16,
        )
    ).requires_grad_(False)
    model.decoder.transposed_convolution.weight.normal_(0, 2)
    model.decoder.transposed_convolution.bias.fill_(bias)
    model.save_pretrained(folder)
    images = transformers.ViTImageProcessor(size={"height": 32, "width": 32})
    transformers.CLIPSegProcessor(images, transformers.CLIPTokenizer(vocabulary, [])).save_pretrained(folder)
    return folder


def assert_only_the_moved_pair_changes(out):
    moved, same = (np.asarray(PIL.Image.open(out / f"{name}.png")) for name in ("moved", "same"))
    assert moved.shape == (40, 48)
    assert (moved == 1).any()
    assert not (same == 1).any()
    assert len(np.unique(PriorFolder(out).regions("same"))) > 2


@pytest.mark.parametrize(
    "rule", [["--threshold=5"], ["--rule=feature", "--threshold=5"], ["--rule=instance", "--threshold=0.9"]]
)
def test_sam(pairs, tiny_sam, tmp_path, rule):
    assert main(["priors", str(pairs), f"--out={tmp_path}", "--sam", f"--model={tiny_sam}", *rule]) == 0
    assert_only_the_moved_pair_changes(tmp_path)
    assert json.loads((tmp_path / "priors.json").read_text())["made_with"]["model"] == str(tiny_sam)


def test_a_text_query(pairs, tmp_path):
    flags = ["--query=house, building", f"--model={save_clipseg(tmp_path / 'model', 0)}", "--rule=pixel"]
    assert main(["priors", str(pairs), f"--out={tmp_path / 'out'}", *flags]) == 0
    assert_only_the_moved_pair_changes(tmp_path / "out")


def test_a_query_that_finds_nothing_says_so(pairs, tmp_path, capsys):
    flags = ["--query=igloo", f"--model={save_clipseg(tmp_path / 'model', -100)}"]
    assert main(["priors", str(pairs), f"--out={tmp_path / 'out'}", *flags]) == 1
    assert "no region in any of the 2 pairs. Try other words in --query" in capsys.readouterr().err


def test_another_kind_of_model_is_refused(pairs, tiny_sam, tmp_path, capsys):
    assert main(["priors", str(pairs), f"--out={tmp_path}", "--query=house", f"--model={tiny_sam}"]) == 1
    assert "is a sam model" in capsys.readouterr().err


def test_a_mask_that_repeats_a_better_one_is_dropped():
    masks = [(np.arange(10) < length, quality) for length, quality in [(10, 0.8), (8, 0.9), (5, 0.7)]]
    assert [quality for _, quality in sources.distinct(masks)] == [0.9, 0.7]
    assert sources.distinct([]) == []


def test_a_detection_beats_the_threshold_and_the_background():
    ids, scores, _ = sources.detect(np.array([[0.3, 0.9, 0.1, 0.5, 0.6]]), np.array([[0, 0, 0, 0.7, 0.5]]))
    assert (ids.tolist(), scores.tolist()) == ([[1, 1, 0, 0, 2]], [1, 0.9, 0.6])


def test_models_that_were_saved_in_float16(pairs, tiny_sam, tmp_path):
    folders = {
        "--sam": shutil.copytree(tiny_sam, tmp_path / "sam"),
        "--query=house": save_clipseg(tmp_path / "seg", 0),
    }
    for (flag, folder), kind in zip(
        folders.items(), ("SamModel", "CLIPSegForImageSegmentation"), strict=True
    ):
        getattr(transformers, kind).from_pretrained(folder).half().save_pretrained(folder)
        assert (
            main(["priors", str(pairs), f"--out={folder}.out", flag, f"--model={folder}", "--threshold=5"])
            == 0
        )


def test_a_phrase_that_is_too_long(pairs, tmp_path, capsys):
    flags = [f"--query={'a house ' * 40}", f"--model={save_clipseg(tmp_path / 'model', 0)}"]
    assert main(["priors", str(pairs), f"--out={tmp_path / 'out'}", *flags]) == 1
    assert "has over 77 tokens" in capsys.readouterr().err
