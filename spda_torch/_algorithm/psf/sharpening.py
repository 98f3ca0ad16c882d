"""Turning an estimate of the blurred image into one of the scene, as far as held-out photons advise.

Each fold's estimate is sharpened, blurred again, and compared with the photons that it did not see. Each
band of brightness climbs a ladder of step counts for as long as that prediction clearly improves.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._numerics.optics import Optics
from ..._numerics.resampling import mean_rate
from ..outcome import Trials
from ..selection.weights import BANDS, brightness_bands
from .deconvolution import richardson_lucy, ringing_floor

_LADDER = (2, 4, 8, 16, 32, 64)  # steps
_USUAL_STEPS = 4  # near the best for photographs of a few photons a pixel
# Blurring again hides most of what a step does, good or bad. So it takes evidence, in standard errors,
# either to stop short of the usual steps or to go beyond them.
_TO_STOP, _TO_GO_ON = -2.0, 2.0
_LEAST_VARIANCE = 0.1  # of the mean rate, so that a photon in the dark does not decide alone
_LEAST_GAIN = 1e-6  # to go on, so that a band without pixels, whose gain and error are both zero, stops


def choose_steps(trials: Trials, exposure: Tensor | None, psf: Tensor, shared: bool) -> Tensor:
    """Return the number of steps [images, bands] for each band of brightness.

    `psf` is [1 or images, rows, columns]. If `shared`, all images are sharpened equally far.
    """
    count = len(trials.estimates)
    exposure = torch.ones_like(trials.estimates[:, 0]) if exposure is None else exposure
    images = zip(trials.estimates, trials.held_out, exposure, psf.expand(count, -1, -1), strict=True)
    climbs = (_gains(*image) for image in images)
    if shared:
        return _climb(torch.stack(rung).sum(0) for rung in zip(*climbs, strict=True)).expand(count, -1)
    return torch.stack([_climb(gains) for gains in climbs])


def deconvolve(estimate: Tensor, exposure: Tensor | None, psf: Tensor, steps: Tensor | None = None) -> Tensor:
    """Sharpen `estimate` [images, height, width] by `steps` [images, bands] or [bands], or as usual.

    The result predicts as many photons as `estimate` does.
    """
    count = len(estimate)
    exposure = torch.ones_like(estimate) if exposure is None else exposure
    steps = estimate.new_full((1, BANDS), _USUAL_STEPS) if steps is None else steps
    images = zip(estimate, exposure, psf.expand(count, -1, -1), steps.expand(count, BANDS), strict=True)
    return torch.stack([_deconvolve(*image) for image in images])


def is_sharp(psf: Tensor) -> Tensor:
    """Say which of `psf` [..., rows, columns] have all their light in the central pixel."""
    return ((psf > 0).sum((-2, -1)) == 1) & (psf[..., psf.shape[-2] // 2, psf.shape[-1] // 2] > 0)


def keep_flux(scene: Tensor, photons: Tensor, exposure: Tensor, optics: Optics) -> Tensor:
    """Scale `scene` [height, width] so that, blurred and exposed, it predicts the sum of `photons`."""
    predicted = (exposure * optics.blur(scene.double())).sum()
    return scene * (photons.double().sum().clamp_min(0) / predicted.clamp_min(1e-30)).to(scene.dtype)


def _deconvolve(estimate: Tensor, exposure: Tensor, psf: Tensor, steps: Tensor) -> Tensor:
    if is_sharp(psf):
        return estimate
    optics, bands = Optics.suited_to(psf, estimate), _bands(estimate[None], exposure)[:, 0]
    wanted = [round(number) for number in steps.tolist()]
    scenes = richardson_lucy(estimate, exposure > 0, optics, floor=ringing_floor(estimate, psf))
    result = torch.zeros_like(estimate)
    for step, scene in zip(range(1, max(wanted) + 1), scenes, strict=False):
        for band in (band for band, number in zip(bands, wanted, strict=True) if number == step):
            result += band * scene
    return keep_flux(result, exposure * estimate, exposure, optics)


def _bands(estimates: Tensor, exposure: Tensor) -> Tensor:
    """Share the pixels of `estimates` [copies, height, width] out: [bands, copies, height, width]."""
    return brightness_bands((estimates * exposure)[None], exposure[None], True)[0]


def _gains(estimates: Tensor, held_out: Tensor, exposure: Tensor, psf: Tensor) -> Iterator[Tensor]:
    """Yield for each rung but the first the fall in held-out error, and the variance of that: [2, bands].

    `estimates` and `held_out` are one image's, [folds, height, width].
    """
    estimates = estimates.clamp_min(0)
    optics, bands = Optics.suited_to(psf, estimates), _bands(estimates, exposure).flatten(1)
    variance = estimates + _LEAST_VARIANCE * mean_rate(estimates) + 1e-12
    scenes = richardson_lucy(estimates, exposure > 0, optics)
    rungs = (optics.blur(scene) for step, scene in enumerate(scenes, 1) if step in _LADDER)
    last = next(rungs)
    for _, blurred in zip(_LADDER[1:], rungs, strict=False):
        gain = ((blurred - last) / variance * (held_out - exposure * (blurred + last) / 2)).flatten()
        yield torch.stack([bands @ gain, bands.square() @ gain.square()])
        last = blurred


def _climb(gains: Iterator[Tensor]) -> Tensor:
    """Return the steps [bands] at which each band stops gaining."""
    reached: list[Tensor] = []
    for steps, (gain, variance) in zip(_LADDER[1:], gains, strict=False):
        if steps <= _USUAL_STEPS:
            climbing = gain >= _TO_STOP * variance.sqrt()
        else:
            climbing = gain >= _TO_GO_ON * variance.sqrt() + _LEAST_GAIN
        reached.append(climbing & reached[-1] if reached else climbing)
        if not reached[-1].any():
            break
    return gain.new_tensor(_LADDER)[torch.stack(reached).sum(0)]
