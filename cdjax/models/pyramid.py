"""Implements the top-down path of Lin et al., "Feature Pyramid Networks for Object Detection"."""

from cdjax.models.layers import ConvNorm
from cdjax.models.network import Images
from cdjax.models.ops import resize


def feature_pyramid(
    levels: dict[int, Images], width: int, train: bool, context: Images | None = None
) -> Images:
    """Merges levels, which are keyed by stride, into one map at the finest of them.

    `context` is added to the coarsest. Call it within a compact module, which gets its layers.
    """
    laterals = {stride: ConvNorm(width, name=f"lateral{stride}")(levels[stride], train) for stride in levels}
    coarsest, *finer = sorted(levels, reverse=True)
    features = laterals[coarsest]
    if context is not None:
        features += resize.bilinear(context, features.shape[-3:-1])
    for stride in finer:
        merged = laterals[stride] + resize.bilinear(features, laterals[stride].shape[-3:-1])
        features = ConvNorm(width, 3, name=f"smooth{stride}")(merged, train)
    return features
