"""A Wiener step through the PSF, which keeps of a sharpened image what similar patches have in common.

Deconvolution sharpens the errors of an estimate along with its edges. Here each patch of counts is fitted as
a combination of its group's blurred patches, and the same combination of their sharp patches replaces it.
"""

import torch
from torch import Tensor

from ..._numerics.optics import Optics
from ..._numerics.resampling import blur, ramp, typical_rate
from ..._numerics.wiener import Span
from ..settings import WienerStep
from ..wiener_step import filter_step, noisy_rate
from .deconvolution import RichardsonLucy, ringing_floor

# Blurred patches hold little fine detail, so they are compared in blocks. The pilot has seen the noise, and
# with a lower strength would explain it too readily.
_STEP = WienerStep(patch_size=24, group_size=64, reach=40, strength=2.5, binning=4, contrast=0.0)
_FURTHER_STEPS = 6  # a filter can only take detail away, so its pilot is sharpened too far
# Soft thresholds: nothing passes at the first value, and everything at the second.
_LIT = (0.04, 0.12)  # rate / that around a typical photon; darker parts are smooth already, and would ring
_HARMLESS = (0.1, 0.03)  # squared change / Poisson variance; more means a feature that its group lacks
_JUDGED_OVER = 3.0  # pixels


def refine(scene: Tensor, blurred: Tensor, counts: Tensor, exposure: Tensor, optics: Optics) -> Tensor:
    """Improve a `scene` that was sharpened from the estimate `blurred`. All are [images, height, width]."""
    if min(scene.shape[1:]) < _STEP.patch_size:
        return scene
    floor = ringing_floor(blurred, optics.psf)
    pilot = RichardsonLucy(blurred, exposure > 0, optics, scene, floor=floor).advance(_FURTHER_STEPS)
    seen = optics.blur(pilot).clamp_min(0)
    change = (
        torch.maximum(filter_step(*noisy_rate(counts, exposure, seen), pilot, _STEP, Span(), seen), floor)
        - scene
    )
    harm = blur(optics.blur(change).square() * exposure / (blurred + 1e-12), _JUDGED_OVER)
    level = blurred * exposure / typical_rate(counts).view(-1, 1, 1).clamp_min(1e-12)
    return scene + change * ramp(level, _LIT) * ramp(harm, _HARMLESS)
