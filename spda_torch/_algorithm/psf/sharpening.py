"""Turning an estimate of blurred images or volumes into one of the scene, as far as held-out photons advise.

Each fold's estimate is sharpened, blurred again, and compared with the photons that it did not see. Each
band of brightness climbs a ladder of step counts for as long as that prediction clearly improves.

Tensors are [items, (slices,) height, width], and PSFs [1 or items, (slices,) rows, columns].
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._numerics.optics import Optics, distinct_kernels, suitable_optics
from ..._numerics.resampling import blur, scale_to_flux
from ..outcome import Trials
from ..selection.weights import BANDS, brightness_bands, memberships
from .deconvolution import RichardsonLucy, ringing_floor


class Ladder(NamedTuple):
    """The numbers of steps that are tried, and the evidence, in standard errors, to go on from each."""

    rungs: tuple[int, ...] = (2, 4, 8, 16, 32, 64)
    to_go_on: float = 2.0


_LADDER = Ladder()
_USUAL_STEPS = 4  # near the best for photographs of a few photons a pixel
# Blurring again hides most of what a step does, good or bad. So it takes evidence to stop short of those too.
_TO_STOP = -2.0
_BAND_WIDTH = 3.0  # pixels over which a volume's brightness is measured
_LEAST_VARIANCE = 0.1  # of the mean rate, so that a photon in the dark does not decide alone
_LEAST_GAIN = 1e-6  # to go on, so that a band without pixels, whose gain and error are both zero, stops


def choose_steps(
    trials: Trials,
    exposure: Tensor | None,
    psf: Tensor,
    shared: bool,
    ladder: Ladder = _LADDER,
    targets: Tensor | None = None,
    penalty: float = 0.0,
) -> tuple[Tensor, Tensor]:
    """Return the steps [items, bands] for each band of brightness, and what the folds then predict.

    If `shared`, all items are sharpened equally far. Any `targets` are sharpened in place of the estimates.
    """
    estimates, count = trials.estimates.clamp_min(0), len(trials.estimates)
    exposure = torch.ones_like(estimates[:, :1]) if exposure is None else exposure[:, None]
    targets, bands = estimates if targets is None else targets, _bands(estimates, exposure[:, 0])
    variance = estimates + _LEAST_VARIANCE * _means(estimates) + 1e-12
    groups = suitable_optics(psf.expand(count, *psf.shape[1:]), estimates)
    solvers = [
        (items, optics, RichardsonLucy(targets[items], exposure[items] > 0, optics, penalty=penalty))
        for items, optics in groups
    ]

    def predict(steps: int, climbing: Tensor) -> Tensor:
        blurred = torch.zeros_like(estimates)
        for items, optics, solver in solvers:
            if len(some := climbing[items].any(1).nonzero()[:, 0]):
                blurred[items[some]] = optics.blur(solver.advance(steps, some))
        return blurred

    chosen = estimates.new_full((count, BANDS), ladder.rungs[0])
    climbing = chosen > 0
    predicted = last = predict(ladder.rungs[0], climbing)
    for steps in ladder.rungs[1:]:
        blurred = predict(steps, climbing)
        fall = (blurred - last) / variance * (trials.held_out - exposure * (blurred + last) / 2)
        falls = (bands * fall[:, None]).flatten(2)
        sums = torch.stack([each.sum(2, dtype=torch.float64) for each in (falls, falls.square())])
        gain, spread = sums.sum(1, keepdim=True) if shared else sums
        if steps <= _USUAL_STEPS:
            climbing = climbing & (gain >= _TO_STOP * spread.sqrt())
        else:
            climbing = climbing & (gain >= ladder.to_go_on * spread.sqrt() + _LEAST_GAIN)
        if not climbing.any():
            break
        chosen, predicted = (
            chosen.masked_fill(climbing, steps),
            predicted + _share(bands, climbing) * (blurred - last),
        )
        last = blurred
    return chosen, predicted


def deconvolve(
    estimate: Tensor,
    exposure: Tensor | None,
    psf: Tensor,
    steps: Tensor | None = None,
    target: Tensor | None = None,
    penalty: float = 0.0,
) -> Tensor:
    """Sharpen `estimate`, or a noisier `target` for it, by `steps` [items, bands] or [bands], or as usual.

    The result predicts as many photons as `estimate` does.
    """
    exposure = torch.ones_like(estimate) if exposure is None else exposure
    steps = (estimate.new_full((BANDS,), _USUAL_STEPS) if steps is None else steps.round()).expand(
        len(estimate), -1
    )
    psf, target = psf.expand(len(estimate), *psf.shape[1:]), estimate if target is None else target
    bands, scene = _bands(estimate[:, None], exposure)[:, :, 0], torch.zeros_like(estimate)
    for items, optics in suitable_optics(psf, estimate):
        if is_sharp(optics.psf[None]):
            scene[items] = estimate[items]
            continue
        floor = ringing_floor(estimate[items], optics.psf)
        solver = RichardsonLucy(target[items], exposure[items] > 0, optics, floor=floor, penalty=penalty)
        for number in steps[items].unique().tolist():
            some = (steps[items] >= number).any(1).nonzero()[:, 0]
            own = items[some]
            scene[own] += _share(bands[own], steps[own] == number) * solver.advance(int(number), some)
    return keep_flux(scene, exposure * estimate, exposure, psf)


def is_sharp(psf: Tensor) -> Tensor:
    """Say which of `psf` [items, ...] have all their light in the central pixel."""
    pixels = psf.flatten(1)
    return ((pixels > 0).sum(1) == 1) & (pixels[:, pixels.shape[1] // 2] > 0)


def keep_flux(scene: Tensor, photons: Tensor, exposure: Tensor, psf: Tensor) -> Tensor:
    """Scale each item of `scene` so that, blurred and exposed, it predicts the sum of its `photons`."""
    caught = torch.empty_like(scene)
    for items, kernel in distinct_kernels(psf):
        caught[items] = Optics(kernel, scene.shape).gather(exposure[items])
    return scale_to_flux(*(each.flatten(1, -2) for each in (scene, photons, caught))).view_as(scene)


def _bands(estimates: Tensor, exposure: Tensor) -> Tensor:
    """Share the pixels of `estimates` [items, copies, ...] out: [items, bands, copies, ...]."""
    if exposure.ndim == 3:
        return brightness_bands(estimates * exposure[:, None], exposure, True)
    return memberships(blur(estimates, _BAND_WIDTH) / (_means(estimates) + 1e-12))


def _means(estimates: Tensor) -> Tensor:
    axes = tuple(range(2, estimates.ndim))
    return estimates.mean(axes, keepdim=True, dtype=torch.float64).to(estimates.dtype)


def _share(bands: Tensor, flags: Tensor) -> Tensor:
    """Return each pixel's share in the `bands` that have their `flags` [items, bands] set."""
    return (bands * flags.view(*flags.shape, *[1] * (bands.ndim - 2))).sum(1)
