"""Sharpening a volume whose slices blur into one another.

Denoising first loses some of what is thin and sparse, where the PSF and positivity alone are the better
guide. So a target nearer the counts is sharpened too, and held-out photons weigh the two.
"""

import torch
from torch import Tensor

from ..._numerics.resampling import ramp, typical_rate
from ..outcome import Trials
from ..selection.weights import choose_weights
from ..wiener_step import noisy_rate
from .sharpening import Ladder, choose_steps, deconvolve

# The best number of steps varies far more among volumes than among images, and they have photons to tell it.
_LADDER = Ladder(rungs=(2, 4, 6, 8, 11, 16, 22, 32, 45), to_go_on=1.0)
_FURTHER = 1.35  # times those steps: the scene still improves once its blur has stopped changing
_NOISE_KEPT = 0.7  # of what the denoiser removed, in the noisier target
_MOST_PENALTY = 0.02  # with more, the steps would oscillate
_PENALTY = 0.1  # on that target's total variation, in standard deviations of a step's correction
# Blurring again hides its noise, so it must win clearly, and never has the whole result.
_NOISIER_WEIGHT, _MOST_SHARE = (0.5, 0.85), 0.55


def sharpen_volume(
    estimate: Tensor, counts: Tensor, exposure: Tensor | None, trials: Trials, psf: Tensor
) -> Tensor:
    """Return the scene [slices, height, width] behind an `estimate` of the blurred `counts`.

    `trials` have one fold, and `psf` is [slices, rows, columns].
    """
    exposed = torch.ones_like(counts) if exposure is None else exposure
    tried, held_out = trials.estimates[:, 0], trials.held_out[:, 0]
    training = (trials.folds * counts - held_out) / (trials.folds - 1)
    as_one = Trials(tried[None, None], held_out[None, None], trials.folds)
    rate = typical_rate(counts, pooled=True)[0].clamp_min(1e-6)
    penalties = (0.0, min(_PENALTY * float(psf.square().sum() / rate) ** 0.5, _MOST_PENALTY))
    choices = [
        choose_steps(as_one, exposed[None], psf[None], False, _LADDER, target[None, None], penalty)
        for target, penalty in zip((tried, _noisier(tried, training, exposure)), penalties, strict=True)
    ]
    predictions = [predicted[0, 0, :, None] for _, predicted in choices]
    one_band = torch.ones_like(trials.held_out[:, None])
    weights = choose_weights(predictions, trials.held_out, exposed, one_band, shared=True)
    share = _MOST_SHARE * float(ramp(weights[0, 0, 1], _NOISIER_WEIGHT))
    targets, scene = (estimate, _noisier(estimate, counts, exposure)), torch.zeros_like(estimate)
    for weight, (steps, _), target, penalty in zip(
        (1 - share, share), choices, targets, penalties, strict=True
    ):
        if weight:
            sharp = deconvolve(
                estimate[None], exposed[None], psf[None], _FURTHER * steps, target[None], penalty
            )
            scene += weight * sharp[0]
    return scene


def _noisier(estimate: Tensor, counts: Tensor, exposure: Tensor | None) -> Tensor:
    return torch.lerp(estimate, noisy_rate(counts, exposure, estimate)[0], _NOISE_KEPT)
