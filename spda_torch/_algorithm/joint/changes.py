"""Keeping what changes along the axis, which is often the very thing being measured."""

import math

import torch
from torch import Tensor

from ..._numerics.resampling import blur, local_maximum, ramp
from ..auto.weights import memberships
from .cube import Cube, blur_cube, smooth_ratio

_NEIGHBOURS = 3  # planes on each side, whose median says what a place usually shows
_WIDTHS = (1.5, 3.0)  # pixels, at which transients are sought
_SURROUNDINGS = 4.0  # times as wide
_ITERATIONS = 3
_LEAST_DEVIATIONS, _LEAST_CONTRAST = 7.0, 1.5  # of a transient, over what is usual
_LEAST_LOCAL_DEVIATIONS = 5.0  # over its own plane
_MEDIAN_VARIANCE = 0.25  # of that median, in variances of one plane
_LEAST_COMPACTNESS = 2.8  # its excess over that of its surroundings; the edge of a wide area has less
_CLASS_WIDTHS, _CLASS_PRIOR = (2.0, 1.0), 30.0  # the blur that classes voxels; photons that lean to no change
_MISFIT_WIDTHS = ((6.0, 0.0), (4.0, 3.0), (2.5, 0.0), (1.2, 0.0))  # across the planes, and along the axis
_MISFIT_VARIANCES = (14.0, 32.0)  # squared significance, for none and for all of a misfit to be made up


def set_transients_aside(cube: Cube) -> tuple[Tensor, Tensor]:
    """Split the counts into those of the lasting scene, and the rate of compact things that are brief.

    Flashes, fast spots and narrow lines in one place would otherwise be spread over the planes around.
    """
    lasting, brief = cube.counts, torch.zeros_like(cube.counts)
    exposure = torch.ones_like(brief) if cube.exposure is None else cube.exposure
    for width in _WIDTHS if len(lasting) >= 2 * _NEIGHBOURS - 1 else ():
        usual, found = _find_transients(cube._replace(counts=lasting), width)
        if found.any():
            aperture = blur(local_maximum(found.to(usual.dtype), round(1.5 * width)), width / 2)
            excess = aperture * (blur(lasting, width) - usual).clamp_min(0)
            for _ in range(_ITERATIONS):  # of expectation-maximisation, which undo that blur
                own = lasting.clamp_min(0) * excess / (usual + excess + 1e-9)
                excess = blur(own, 0.4 * width)
            lasting, brief = lasting - own, brief + excess / blur(exposure, 0.4 * width).clamp_min(1e-3)
    return lasting, brief


def _find_transients(cube: Cube, width: float) -> tuple[Tensor, Tensor]:
    """Return the counts that the planes nearby would suggest, and where far more lie within `width`."""
    counts, planes, weights = cube.counts, len(cube.counts), cube.weights.expand_as(cube.counts)
    places = torch.arange(planes, device=counts.device)[:, None]
    places = (places + torch.arange(-_NEIGHBOURS, _NEIGHBOURS + 1, device=counts.device)).abs()
    places = planes - 1 - (places - planes + 1).abs()

    def median(values: Tensor) -> Tensor:
        return values.movedim(0, -1)[..., places].sort().values[..., _NEIGHBOURS].movedim(-1, 0)

    local = smooth_ratio(counts, weights, width, 0)
    now, usual = weights * local, weights * median(local)
    pixels = 4 * math.pi * width**2 * _independent(counts, width, 0)
    # Beside fainter planes, as at an emission line, what is usual is known less well.
    doubt = (1 + _MEDIAN_VARIANCE * cube.levels / median(cube.levels)).sqrt()
    found = (_deviations(now, usual, pixels) > _LEAST_DEVIATIONS * doubt) & (now > _LEAST_CONTRAST * usual)
    if found.any():
        around = usual + blur(now - usual, _SURROUNDINGS * width).clamp_min(0)
        found &= now - usual > _LEAST_COMPACTNESS * (around - usual)
        found &= _deviations(now, around, pixels) > _LEAST_LOCAL_DEVIATIONS
    return usual, found


def restore_changes(cube: Cube, rate: Tensor) -> Tensor:
    """Correct `rate` wherever a plane, or a few, plainly show something else."""
    rate = _restore_differences(cube, rate)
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


def _restore_differences(cube: Cube, rate: Tensor) -> Tensor:
    """Undo the pull of each place's profile towards the common one, which all smoothing has.

    Voxels are classed by how far they lie above or below the sum of the planes, and each class is given
    the photons that were counted in it.
    """
    smooth = blur_cube(rate, *_CLASS_WIDTHS)
    relative = smooth / ((smooth * cube.levels).sum(0) / cube.levels.sum()).clamp_min(1e-12)
    classes = memberships((4 * relative[None]).square())[0].flatten(1)  # by factors of two, from 1/16 to 4
    sums = classes @ torch.stack([cube.counts, cube.expected(rate)], -1).view(-1, 2) + _CLASS_PRIOR
    return rate * ((sums[:, 0] / sums[:, 1]).clamp_min(0) @ classes).view_as(rate)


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
