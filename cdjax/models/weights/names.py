"""Translates the tensor names of PyTorch implementations into the paths of our variables."""

import re
from collections.abc import Sequence

import numpy as np
from flax import traverse_util

from cdjax.models.network import Variables
from cdjax.models.weights.torch_file import Tensors
from cdjax.runtime import require

Rules = Sequence[tuple[str, str]]
"""Rules are substitutions that turn a PyTorch module's name into ours. All are applied, in order.

A network's rules are for its authors' checkpoints.
"""

_GATES: Rules = ((r"\.fc1$", ".squeeze"), (r"\.fc2$", ".excite"))
RESNET: Rules = (
    # torchvision's and timm's names, alone or under `backbone`. The deep stem's file has `prefix`.
    (r"^(backbone\.)?(?:prefix\.)?conv(\d)$", r"\1stem\2.conv"),
    (r"^(backbone\.)?(?:prefix\.)?bn(\d)$", r"\1stem\2.norm"),
    (r"^(backbone\.)?layer(\d)\.(\d+)", r"\1stage\2_\3"),
    (r"\.downsample\.0$", ".shortcut.conv"),
    (r"\.downsample\.1$", ".shortcut.norm"),
    (r"\.conv(\d)$", r".layer\1.conv"),
    (r"\.bn(\d)$", r".layer\1.norm"),
)

EFFICIENTNET_LITE: Rules = (
    (r"^_conv_stem$", "stem1.conv"),
    (r"^_bn0$", "stem1.norm"),
    (r"^_blocks\.(\d+)", r"block\1"),
    (r"\._(expand|depthwise|project)_conv$", r".\1.conv"),
    (r"\._bn0$", ".expand.norm"),
    (r"\._bn1$", ".depthwise.norm"),
    (r"\._bn2$", ".project.norm"),
)

PSPNET: Rules = (
    (r"^encoder\.base\.0\.0\.", "backbone."),
    (r"^encoder\.base\.", "backbone.layer"),
    *RESNET,
    (r"^encoder\.psp\.stages\.(\d)\.1$", r"pyramid.level\1.conv"),
    (r"^encoder\.psp\.stages\.(\d)\.2$", r"pyramid.level\1.norm"),
    (r"^encoder\.psp\.bottleneck\.0$", "pyramid"),
    (r"^encoder\.psp\.bottleneck\.1$", "pyramid.norm"),
    (r"^(?:main_)?decoder\.upsample\.0$", "decoder.hidden"),
    (r"^(?:main_)?decoder\.upsample\.3$", "decoder.classifier"),
)

DEEPLAB: Rules = (
    (r"^backbone\.conv1\.0$", "backbone.stem1.conv"),
    (r"^backbone\.conv1\.1$", "backbone.stem1.norm"),
    (r"^backbone\.conv1\.3$", "backbone.stem2.conv"),
    (r"^backbone\.conv1\.4$", "backbone.stem2.norm"),
    (r"^backbone\.conv1\.6$", "backbone.stem3.conv"),
    (r"^backbone\.bn1$", "backbone.stem3.norm"),
    *RESNET,
    (r"^head\.b4\.gap\.1$", "pyramid.pooled.conv"),
    (r"^head\.b4\.gap\.2$", "pyramid.pooled.norm"),
    (r"^head\.b(\d)", r"pyramid.branch\1"),
    (r"^head\.project", "pyramid.project"),
    (r"^fuse\.([01])$", r"fuse1.\1"),
    (r"^fuse\.([34])$", r"fuse2.\1"),
    (r"\.[03]$", ".conv"),
    (r"\.[14]$", ".norm"),
)

SWIN: Rules = (
    # torchvision, whose `features` are the stem, and then stages and mergings in turn.
    (r"^features\.0\.0$", "stem"),
    (r"^features\.0\.2$", "stem_norm"),
    *((rf"^features\.{2 * stage - 1}\.(\d)", rf"stage{stage}_\1") for stage in range(1, 5)),
    *((rf"^features\.{2 * stage - 2}", f"merge{stage}") for stage in range(2, 5)),
    (r"\.reduction$", ".conv"),
    (r"\.attn\.proj$", ".attention.output"),
    (r"\.attn\b", ".attention"),
    (r"\.mlp\.0$", ".expand"),
    (r"\.mlp\.3$", ".project"),
)

ISNET: Rules = (
    (r"^resnet\.", "backbone."),
    (r"^sa_(\d)\.conv1$", r"places\1.gate"),
    *RESNET,
    (r"^ca_", "channels"),
    *_GATES,
    (r"^align_(\d)\.offset", r"margin\1.compare"),
    (r"^align_(\d)\.dcpack_L2", r"margin\1"),
    (r"\.conv_offset_mask$", ".steer"),
    (r"^conv_4to3$", "halve"),
    (r"^classifier\.1$", "classifier.conv"),
    (r"^classifier\.2$", "classifier.norm"),
    (r"^classifier\.4$", "narrow"),
    (r"^cnn(\d)", r"backbone.layer\1"),
    (r"\.0$", ".conv"),
    (r"\.1$", ".norm"),
)

LSNET: Rules = (
    (r"^backbone\.stem\.", "backbone.stage0_"),
    (r"^backbone\.level(\d)\.", r"backbone.stage\1_"),
    (r"\.norm_prelu_(\d)\.0$", r".norm\1"),
    (r"\.norm_prelu_(\d)\.1$", r".slope\1"),
    (r"^FPN\.lateral_convs\.(\d)\.0", r"pyramid.lateral\1"),
    (r"^FPN\.top_down_convs\.(\d)\.0", r"pyramid.down\1"),
    (r"^FPN\.diff_convs\.(\d)\.0", r"pyramid.merge\1"),
    (r"\.conv1x1\.0$", ".narrow.conv"),
    (r"\.conv1x1\.1$", ".narrow.norm"),
    (r"\.conv1x1\.2$", ".narrow_slope"),
    (r"\.f_loc$", ".near"),
    (r"\.f_sur$", ".far"),
    (r"\.bn$", ".norm"),
    (r"\.activate$", ".slope"),
    (r"\.f_glo\.fc\.0$", ".gate.squeeze"),
    (r"\.f_glo\.fc\.2$", ".gate.excite"),
    (r"^head\.ca\.conv1$", "attention.squeeze.conv"),
    (r"^head\.ca\.bn1$", "attention.squeeze.norm"),
    (r"^head\.ca\.conv2$", "attention.rows"),
    (r"^head\.ca\.conv3$", "attention.columns"),
    (r"^head\.conv_final$", "classifier"),
)

FULLY_CONVOLUTIONAL: Rules = (
    (r"^bn", "norm"),
    (r"^upconv(\d)$", r"decoder.up\1"),
    (r"^((?:conv|norm)\d\d)d$", r"decoder.\1"),
    (r"^((?:conv|norm)\d\d)$", r"backbone.\1"),
)

BIT: Rules = (
    (r"^resnet\.", "backbone."),
    *RESNET,
    (r"^transformer\.layers\.", "encoder"),
    (r"^transformer_decoder\.layers\.", "decoder"),
    (r"\.(\d)\.fn\.norm$", r".norm\1"),
    (r"\.0\.fn\.fn\.to_out\.0$", ".output"),
    (r"\.0\.fn\.fn\.to_", "."),
    (r"\.1\.fn\.fn\.net\.0$", ".expand"),
    (r"\.1\.fn\.fn\.net\.3$", ".project"),
    (r"^conv_pred$", "narrow"),
    (r"^conv_a$", "tokenizer"),
    (r"^classifier\.0$", "hidden.conv"),
    (r"^classifier\.1$", "hidden.norm"),
    (r"^classifier\.3$", "classifier"),
)

STANET: Rules = (
    (r"^decoder\.dr(\d)\.conv1$", r"narrow\1.conv"),
    (r"^decoder\.dr(\d)\.bn1$", r"narrow\1.norm"),
    (r"^backbone\.layer4\.2", "extra"),
    *RESNET,
    (r"^decoder\.last_conv(?=\.[01])", "fuse"),
    (r"^decoder\.last_conv", "embed"),
    (r"^Self_Att\.stages\.(\d)\.f_(.)[a-z]+", r"attention\1.\2"),
    (r"^Self_Att\.conv_bn\.0$", "merge"),
    (r"\.[04]$", ".conv"),
    (r"\.[15]$", ".norm"),
)

SNUNET: Rules = (
    (r"^conv(\d_\d)", r"node\1"),
    (r"^Up(\d_\d)\.up$", r"up\1"),
    (r"\.conv2$", ".layer2.conv"),
    (r"\.bn2$", ".layer2.norm"),
    *_GATES,
)

VGG: Rules = ((r"features\.0$", "stem"), (r"features\.", "conv"))
IFN: Rules = (
    (r"^t1_base", "backbone"),
    *VGG,
    (r"^o(\d)_conv(\d)\.0$", r"conv\1\2"),
    (r"^o(\d)_conv(\d)\.1$", r"slope\1\2"),
    (r"^o(\d)_conv(\d)\.2$", r"norm\1\2"),
    (r"^o(\d)_conv\d$", r"classifier\1"),
    (r"\.conv1$", ".gate"),
    *_GATES,
)

DINOV2: Rules = (
    # Meta's files, then those of `transformers`.
    (r"^(backbone\.)?(?:patch_embed\.proj)?$", r"\1stem"),
    (r"\bblocks\.(\d+)", r"block\1"),
    (r"\.attn\.qkv$", ".qkv"),
    (r"\.attn\.proj$", ".output"),
    (r"\.(?:ls|layer_scale)(\d)$", r".gain\1"),
    (r"\.mlp\.fc1$", ".expand"),
    (r"\.mlp\.fc2$", ".project"),
    (r"^embeddings.*", "stem"),
    (r"^encoder\.layer\.(\d+)", r"block\1"),
    (r"\.attention\.attention", ""),
    (r"\.attention\.output\.dense$", ".output"),
    (r"^layernorm$", "norm"),
)

DPT: Rules = (
    (r"^backbone$", "backbone.stem"),
    *DINOV2,
    (r"^head\.projects\.", "project"),
    (r"^head\.resize_layers\.", "resize"),
    (r"^head\.scratch\.layer(\d)_rn$", r"lateral\1"),
    (r"^head\.scratch\.refinenet", "fusion"),
    (r"\.resConfUnit", ".unit"),
    (r"\.out_conv$", ".output"),
    (r"^head\.scratch\.output_conv\.0$", "hidden"),
    (r"^head\.scratch\.output_conv\.2$", "classifier"),
)

_LEAVES = {
    "weight": ("params", "scale"),
    "bias": ("params", "bias"),
    "running_mean": ("batch_stats", "mean"),
    "running_var": ("batch_stats", "var"),
    "relative_position_bias_table": ("params", "position_bias"),
    **dict.fromkeys(["gamma", "lambda1"], ("params", "scale")),
    **dict.fromkeys(["pos_embed", "pos_embedding", "position_embeddings"], ("params", "positions")),
    "cls_token": ("params", "class_token"),
    "mask_token": ("params", "mask_token"),
}


def place(name: str, tensor: np.ndarray, rules: Rules) -> str | None:
    """Returns our dotted path for a tensor, or None if no layer of ours has that kind of variable."""
    module, _, leaf = name.rpartition(".")
    for pattern, replacement in rules:
        module = re.sub(pattern, replacement, module)
    if leaf not in _LEAVES:
        return None
    collection, leaf = ("params", "kernel") if leaf == "weight" and tensor.ndim in (2, 4) else _LEAVES[leaf]
    return ".".join(filter(None, (collection, module, leaf)))


def translate(tensors: Tensors, rules: Rules) -> Tensors:
    """Returns the tensors under our dotted paths. Kernels turn from OIHW to HWIO, and matrices to 1x1."""
    placed = {
        path: _as_kernel(tensor) if path.endswith(".kernel") else tensor
        for name, tensor in tensors.items()
        if (path := place(name, tensor, rules))
    }
    for path in [path for path in placed if ".query." in path]:  # We make all three in one product.
        parts = [path.replace(".query.", f".{part}.") for part in ("query", "key", "value")]
        if all(part in placed for part in parts):
            joined = np.concatenate([placed.pop(part) for part in parts], -1)
            placed[path.replace(".query.", ".qkv.")] = joined
    return placed


def _as_kernel(tensor: np.ndarray) -> np.ndarray:
    return tensor.T[None, None] if tensor.ndim == 2 else tensor.transpose(2, 3, 1, 0)


def fill(shapes: Variables, tensors: Tensors, complaint: str) -> Variables:
    """Builds variables like `shapes` from tensors under dotted paths. Spare tensors are ignored."""
    wanted = traverse_util.flatten_dict(shapes, sep=".")
    misfits = [
        f"{path} has shape {tensors[path].shape} instead of {like.shape}"
        if path in tensors
        else f"{path} is missing"
        for path, like in wanted.items()
        if path not in tensors or tensors[path].shape != like.shape
    ]
    require(
        not misfits,
        f"{complaint} {len(misfits)} of {len(wanted)} tensors do not fit: {'; '.join(misfits[:3])}.",
    )
    filled = {path: np.ascontiguousarray(tensors[path], like.dtype) for path, like in wanted.items()}
    return traverse_util.unflatten_dict(filled, sep=".")
