"""Chains of Wiener steps, each of which filters the counts anew with the last result as its pilot."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._numerics.resampling import blur, mean_rate, ramp
from ..._numerics.wiener import Span
from ..legacy import fixed_filter_shares
from ..options import Options
from ..outcome import Run
from ..selection.candidates import Planewise, Sample
from ..selection.rounds import Round, Split, run_round, try_round
from ..selection.weights import Prior
from ..settings import AutoSettings, WienerStep
from ..wiener_step import FLOOR, filter_step, noisy_rate

_HARMFUL_RATE = 200.0  # counts a pixel, under which the first chain needs no trial if no other suits
_PRIOR = Prior(strength=40.0)  # strong, as the chains are judged by one fold
_QUICK_SPACING = 1.5  # of the groups, where speed matters more than the last 0.05 dB
_DETAIL_WIDTH = 2.0  # pixels
_DETAIL_TRUST = 0.45  # the counts ask for too much, since the detail was fitted to their noise
_ONLY_NOISE = (0.4, 0.7)  # when they ask for this much more, that noise is all that they show


@dataclass(frozen=True)
class Chain(Planewise):
    """Wiener steps with Poisson variance, the first of which has the estimate so far as its pilot."""

    steps: tuple[WienerStep, ...]
    quick: bool

    @property
    def label(self) -> str:
        return f"filter {self.steps[0].patch_size}"

    def suits(self, rates: Tensor) -> Tensor:
        return rates >= max(step.least_rate for step in self.steps)

    def estimate(self, counts: Tensor, exposure: Tensor | None, earlier: Tensor, options: Options) -> Run:
        """Filter a stack of one copy."""
        pilot = earlier[:, 0]
        for step in self.steps:
            step = replace(step, spacing=max(step.spacing, _QUICK_SPACING)) if self.quick else step
            pilot = filter_step(*noisy_rate(counts[:, 0], exposure, pilot), pilot, step, Span()).clamp_min(0)
        return Run(pilot[:, None])


def weigh_filters(split: Split, pilots: Tensor, settings: AutoSettings, options: Options) -> Tensor:
    """Return weights [images, 1, chains + 1] for the chains and the unfiltered stack `pilots`."""
    round_, fixed = _round(settings, quick=True), fixed_filter_shares(settings)
    weights = pilots.new_zeros(len(pilots), 1, len(settings.filters) + 1)
    for index, chain in enumerate(round_.candidates):
        weights[:, 0, index] = chain.suits(split.rates) * (fixed[index] if fixed else 1.0)
    in_doubt = weights[:, 0, 1:].any(1) | (split.rates >= _HARMFUL_RATE)
    weights[..., -1] = (1 - weights.sum(2)).clamp_min(0)
    if fixed is not None or not settings.filters or not in_doubt.any():
        return weights
    training, held_out = replace(split.training, stack=split.training.stack[:, :1]), split.held_out[:, :1]
    # Filters are costly and few, so one fold and one band will do.
    split = split._replace(training=training, held_out=held_out, bands=torch.ones_like(held_out[:, None]))
    tried = try_round(round_, split, pilots[:, :1], options.quiet(), among=in_doubt)
    return tried.weights.where(in_doubt.view(-1, 1, 1), weights)


def apply_filters(
    sample: Sample, pilot: Tensor, settings: AutoSettings, weights: Tensor, quick: bool
) -> Tensor:
    """Return the rate [images, height, width] from the chains that have `weights`, given a stack `pilot`."""
    one_band = torch.ones_like(pilot[:, None])
    filtered, _ = run_round(_round(settings, quick), sample, pilot, weights, one_band, Options())
    return torch.maximum(filtered.estimates, FLOOR * pilot)[:, 0].clamp_min(0)


def _round(settings: AutoSettings, quick: bool) -> Round:
    return Round([Chain(steps, quick) for steps in settings.filters], prior=_PRIOR)


def restore_contrast(rate: Tensor, counts: Tensor, exposure: Tensor, most: float) -> Tensor:
    """Raise the fine detail of `rate` [images, height, width] as the counts ask, by the share `most` at most.

    Averaging patches that are only nearly alike lowers every crest a little.
    """
    if not most:
        return rate
    detail = torch.maximum(rate - blur(rate, _DETAIL_WIDTH), -rate)
    asked = mean_rate((counts - exposure * rate) * detail) / mean_rate(exposure * detail**2).clamp_min(1e-30)
    return rate + (_DETAIL_TRUST * asked).clamp_max(most) * (1 - ramp(asked, _ONLY_NOISE)) * detail
