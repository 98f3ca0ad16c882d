"""A Wiener step through the PSF, which keeps of a sharpened image what similar patches have in common.

Deconvolution sharpens the errors of an estimate along with its edges. Here each patch of counts is fitted as
a combination of its group's blurred patches, and the same combination of their sharp patches replaces it.
"""

from itertools import islice

import torch
from torch import Tensor

from ..._numerics.chunks import chunks
from ..._numerics.optics import Optics
from ..._numerics.patches import Folded, Unfolded
from ..._numerics.regression import regress
from ..._numerics.resampling import blur, mean_rate, ramp, typical_rate
from ..._numerics.wiener import nearest_patches
from .deconvolution import richardson_lucy, ringing_floor

_PATCH = 24  # pixels a side
_BINNING = 4  # blurred patches are compared in blocks of this side, as they hold little finer detail
_GROUP, _REACH = 64, 40  # so many similar patches, sought within so many pixels
_STRENGTH = 2.5  # times the Poisson variance: the pilot has seen this noise, and would explain it too readily
_FURTHER_STEPS = 6  # a filter can only take detail away, so its pilot is sharpened too far
_LEAST_VARIANCE = 0.03  # of the mean rate, for where the pilot is too dark
# Soft thresholds: nothing passes at the first value, and everything at the second.
_LIT = (0.04, 0.12)  # rate / that around a typical photon; darker parts are smooth already, and would ring
_HARMLESS = (0.1, 0.03)  # squared change / Poisson variance; more means a feature that its group lacks
_JUDGED_OVER = 3.0  # pixels


def refine(scene: Tensor, blurred: Tensor, counts: Tensor, exposure: Tensor, psf: Tensor) -> Tensor:
    """Improve a `scene` that was sharpened from the estimate `blurred`. All are [height, width]."""
    if min(scene.shape) < _PATCH:
        return scene
    optics, floor = Optics.suited_to(psf, scene), ringing_floor(blurred, psf)
    further = richardson_lucy(blurred, exposure > 0, optics, scene, floor=floor)
    pilot = next(islice(further, _FURTHER_STEPS - 1, None))
    filtered = _filter(pilot[None], optics.blur(pilot)[None].clamp_min(0), counts[None], exposure[None])[0]
    change = torch.maximum(filtered, floor) - scene
    harm = blur((optics.blur(change).square() * exposure / (blurred + 1e-12))[None], _JUDGED_OVER)[0]
    level = blurred * exposure / typical_rate(counts[None]).clamp_min(1e-12)
    return scene + change * ramp(level, _LIT) * ramp(harm, _HARMLESS)


def _filter(pilot: Tensor, blurred: Tensor, counts: Tensor, exposure: Tensor) -> Tensor:
    """Filter the sharp `pilot` by what its `blurred` image misses of `counts`. All are [1, height, width]."""
    weight = exposure.clamp_min(1)  # where the exposure is short, the pilot makes up the rest
    noisy = blurred + (counts - exposure * blurred) / weight
    variance = _STRENGTH * (blurred + _LEAST_VARIANCE * mean_rate(blurred) + 1e-12) / weight
    groups = nearest_patches(pilot, _PATCH, _GROUP, _REACH)
    binned = [Unfolded(image, _PATCH, _BINNING) for image in (noisy, variance, blurred)]
    whole, folded = Unfolded(pilot, _PATCH), Folded(pilot, _PATCH)
    for part in chunks(len(groups), 2 * _GROUP * _PATCH**2):
        observed, noise, soft, sharp = (patches[groups[part]] for patches in (*binned, whole))
        centre, mean, deviation = soft.mean(1, True), sharp.mean(1, True), noise.mean(1, True).sqrt()
        rows, targets = (soft - centre) / deviation, (observed - centre) / deviation
        folded.add(groups[part], regress(targets, rows, sharp - mean, groups.shape[1]) + mean)
    return folded.average(pilot)
