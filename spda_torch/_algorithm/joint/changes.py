"""Keeping what changes along the axis, which is often the very thing being measured."""

import torch
from torch import Tensor

from ..._numerics.cubes import blur_cube, voxels_within
from ..._numerics.resampling import blur, deviations, local_maximum, ramp
from ..selection.weights import memberships
from ..wiener_step import FLOOR
from .cube import Cube

_CLASS_WIDTHS, _CLASS_PRIOR = (2.0, 1.0), 30.0  # the blur that classes voxels; photons that lean to no change
_MISFIT_WIDTHS = ((6.0, 0.0), (4.0, 3.0), (2.5, 0.0), (1.2, 0.0))  # across the planes, and along the axis
_MISFIT_VARIANCES = (14.0, 32.0)  # squared significance, for none and for all of a misfit to be made up
_JUMP_WIDTH = 7.0  # pixels over which a jump is measured
_JUMP_DEVIATIONS = (3.5, 4.5)  # by which the counts must show it
_JUMP_SIZE = (0.3, 1.5)  # its squared size in the estimate, in variances of one plane's counts
_JUMP_PRIOR = 8.0  # one over the variance of the share of a jump that a plane lacks
_LEAST_RATE = 0.01  # of a plane's mean
_OVER_USUAL = 3.0  # times the median at that place: in what always moves, the fit would only follow noise


def restore_changes(cube: Cube, rate: Tensor) -> Tensor:
    """Correct `rate` wherever a plane, or a few, plainly show something else."""
    rate = _restore_differences(cube, _restore_jumps(cube, rate))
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


def _restore_jumps(cube: Cube, rate: Tensor) -> Tensor:
    """Undo the spreading of a sudden change over the planes on both sides of it.

    What each plane lacks of it is too small to show alone. But the estimate gives its place and outline,
    which leaves one number for each plane to be fitted to the counts.
    """
    jumps, weights = rate.diff(dim=0), cube.weights.expand_as(rate)
    if not (sudden := _sudden(cube.counts, weights, rate)).any():
        return rate
    rate = rate.clone()
    for side, steeper in ((slice(1, None), (0, 1)), (slice(-1), (-1, 0))):  # the planes after, and before
        lacking = blur((cube.counts - weights * rate)[side] * jumps, _JUMP_WIDTH)
        doubt = _JUMP_PRIOR / voxels_within(jumps, _JUMP_WIDTH, 0) * rate[side]
        share = lacking / (blur(weights[side] * jumps.square() + doubt, _JUMP_WIDTH) + 1e-20)
        rate[side] = torch.maximum(rate[side] + sudden * share.clamp(*steeper) * jumps, FLOOR * rate[side])
    return rate


def _sudden(counts: Tensor, weights: Tensor, rate: Tensor) -> Tensor:
    """Return from 0 to 1 between which planes `rate` jumps, as two planes on each side confirm."""
    jumps, seen = (
        rate.diff(dim=0),
        torch.cat([rate[:1], (counts / weights).where(weights > 0, rate), rate[-1:]]),
    )
    outline = torch.minimum(weights[1:], weights[:-1]) * jumps / ((rate[1:] + rate[:-1]) / 2 + _LEAST_RATE)
    size, counted = (
        voxels_within(jumps, _JUMP_WIDTH, 0) / 2 * blur(outline * each, _JUMP_WIDTH)
        for each in (jumps, (seen[3:] + seen[2:-1] - seen[1:-2] - seen[:-3]) / 2)
    )
    unusual = size - _OVER_USUAL * size.sort(0).values[(len(size) - 1) // 2]
    return ramp(unusual, _JUMP_SIZE) * ramp(counted / (size + 1e-20).sqrt(), _JUMP_DEVIATIONS)
