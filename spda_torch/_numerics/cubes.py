"""Smoothing cubes [planes, height, width]."""

import math

import torch
from torch import Tensor

from .resampling import blur, blur_rows


def blur_cube(values: Tensor, across: float, along: float) -> Tensor:
    """Convolve `values` [planes, height, width] with Gaussians `across` the planes and `along` the axis."""
    if along:
        values = blur_rows(values.flatten(1), along).reshape(values.shape)
    return values if values[0].numel() == 1 else blur(values, across)


def smooth_ratio(
    counts: Tensor, expected: Tensor, across: float, along: float, prior: float = 1e-3
) -> Tensor:
    """Return the blurred ratio of `counts` to `expected`, which leans to 1 by `prior` photons a voxel."""
    lean = prior * expected.mean() + 1e-20
    ratio = (blur_cube(counts, across, along) + lean) / (blur_cube(expected, across, along) + lean)
    return torch.clamp_min(ratio, 0)


def voxels_within(like: Tensor, across: float, along: float) -> Tensor:
    """Return how many voxels a blur of a cube `like` this averages. Near a border it reads some twice."""
    voxels = like.new_ones(1, 1, 1)
    for axis, width in enumerate((along, across, across)):
        if width:
            centres = torch.arange(like.shape[axis], device=like.device, dtype=like.dtype) + 0.5
            overlap = torch.exp(-((centres / width) ** 2))
            distinct = math.sqrt(4 * math.pi) * width / (1 + overlap + overlap.flip(0))
            voxels = voxels * distinct.view([-1 if a == axis else 1 for a in range(3)])
    return voxels
