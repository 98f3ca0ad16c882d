"""Keeping what changes along the axis, which is often the very thing being measured."""

import torch
from torch import Tensor

from ..._numerics.cubes import blur_cube, voxels_within
from ..._numerics.resampling import blur, deviations, local_maximum, ramp
from ..selection.weights import memberships
from .cube import Cube

_CLASS_WIDTHS, _CLASS_PRIOR = (2.0, 1.0), 30.0  # the blur that classes voxels; photons that lean to no change
_MISFIT_WIDTHS = ((6.0, 0.0), (4.0, 3.0), (2.5, 0.0), (1.2, 0.0))  # across the planes, and along the axis
_MISFIT_VARIANCES = (14.0, 32.0)  # squared significance, for none and for all of a misfit to be made up


def restore_changes(cube: Cube, rate: Tensor) -> Tensor:
    """Correct `rate` wherever a plane, or a few, plainly show something else."""
    rate = _restore_differences(cube, rate)
    for across, along in _MISFIT_WIDTHS:
        counted = blur_cube(cube.counts, across, along).clamp_min(0)
        expected = blur_cube(cube.expected(rate), across, along).clamp_min(0)
        voxels = voxels_within(rate, across, along)
        share = ramp(deviations(counted, expected, voxels).square(), _MISFIT_VARIANCES)
        if share.any():
            share = blur(local_maximum(share, round(across)), across / 2)
            rate = rate * (1 + share * ((counted * voxels + 0.5) / (expected * voxels + 0.5) - 1))
    return rate


def _restore_differences(cube: Cube, rate: Tensor) -> Tensor:
    """Undo the pull of each place's profile towards the common one, which all smoothing has.

    Voxels are classed by how far they lie above or below the sum of the planes, and each class is given
    the photons that were counted in it.
    """
    smooth = blur_cube(rate, *_CLASS_WIDTHS)
    relative = smooth / cube.brightness(smooth).clamp_min(1e-12)
    classes = memberships((4 * relative[None]).square())[0].flatten(1)  # by factors of two, from 1/16 to 4
    sums = classes @ torch.stack([cube.counts, cube.expected(rate)], -1).view(-1, 2) + _CLASS_PRIOR
    return rate * ((sums[:, 0] / sums[:, 1]).clamp_min(0) @ classes).view_as(rate)
