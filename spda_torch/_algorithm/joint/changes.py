"""Keeping what changes along the axis, which is often the very thing being measured."""

import math

import torch
from torch import Tensor

from ..._numerics.resampling import blur, local_maximum, ramp
from .cube import Cube, blur_cube, smooth_ratio

_NEIGHBOURS = 3  # planes on each side, whose median says what a place usually shows
_CORE, _SURROUNDINGS = 1.5, 5.0  # pixels
_LEAST_DEVIATIONS, _LEAST_CONTRAST = 5.5, 1.7  # of a transient, over what is usual
_LEAST_COMPACTNESS = 2.2  # its excess over that of its surroundings; the edge of a wide area has less
_MISFIT_WIDTHS = ((6.0, 0.0), (4.0, 3.0), (2.5, 0.0), (1.2, 0.0))  # across the planes, and along the axis
_MISFIT_VARIANCES = (14.0, 32.0)  # squared significance, for none and for all of a misfit to be made up


def set_transients_aside(cube: Cube) -> tuple[Tensor, Tensor]:
    """Split the counts into those of the lasting scene, and the rate of compact things that are brief.

    Flashes, fast spots and narrow lines in one place would otherwise be spread over the planes around.
    """
    counts, planes = cube.counts, len(cube.counts)
    if planes < 2 * _NEIGHBOURS - 1:
        return counts, torch.zeros_like(counts)
    weights = cube.weights.expand_as(counts)
    local = smooth_ratio(counts, weights, _CORE, 0)
    places = torch.arange(planes, device=counts.device)[:, None]
    places = (places + torch.arange(-_NEIGHBOURS, _NEIGHBOURS + 1, device=counts.device)).abs()
    places = planes - 1 - (places - planes + 1).abs()
    usual = weights * local.movedim(0, -1)[..., places].sort().values[..., _NEIGHBOURS].movedim(-1, 0)
    now = weights * local
    found = (_deviations(now, usual, 4 * math.pi * _CORE**2) > _LEAST_DEVIATIONS) & (
        now > _LEAST_CONTRAST * usual
    )
    if not found.any():
        return counts, torch.zeros_like(counts)
    found &= now - usual > _LEAST_COMPACTNESS * blur(now - usual, _SURROUNDINGS)
    aperture = blur(local_maximum(found.to(counts.dtype), 2), 0.7)
    brief = aperture * counts * (1 - (usual + 1e-9) / (now + 1e-9)).clamp_min(0)
    exposure = torch.ones_like(counts) if cube.exposure is None else cube.exposure
    return counts - brief, blur(brief, 0.6) / blur(exposure, 0.6).clamp_min(1e-3)


def restore_changes(cube: Cube, rate: Tensor) -> Tensor:
    """Correct `rate` wherever a plane, or a few, plainly show something else."""
    for across, along in _MISFIT_WIDTHS:
        counted, expected = (
            blur_cube(c, across, along).clamp_min(0) for c in (cube.counts, cube.expected(rate))
        )
        voxels = (
            4
            * math.pi
            * across**2
            * max(1, math.sqrt(4 * math.pi) * along)
            * _independent(rate, across, along)
        )
        share = ramp(_deviations(counted, expected, voxels).square(), _MISFIT_VARIANCES)
        if share.any():
            share = blur(local_maximum(share, round(across)), across / 2)
            rate = rate * (1 + share * ((counted * voxels + 0.5) / (expected * voxels + 0.5) - 1))
    return rate


def _deviations(counted: Tensor, expected: Tensor, voxels: Tensor | float) -> Tensor:
    """Return by how many standard deviations two means over so many `voxels` differ."""
    return 2 * ((counted * voxels + 0.375).sqrt() - (expected * voxels + 0.375).sqrt())


def _independent(like: Tensor, across: float, along: float) -> Tensor:
    """Return the share of a blur's voxels that are distinct: near a border it reads some of them twice."""
    share = like.new_ones(1, 1, 1)
    for axis, width in enumerate((along, across, across)):
        if width:
            centres = torch.arange(like.shape[axis], device=like.device, dtype=like.dtype) + 0.5
            overlap = torch.exp(-((centres / width) ** 2))
            share = share / (1 + overlap + overlap.flip(0)).view([-1 if a == axis else 1 for a in range(3)])
    return share
