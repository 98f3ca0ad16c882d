"""Chains of Wiener steps, each of which filters the counts anew with the last result as its pilot."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..._numerics.resampling import blur, local_rate, mean_rate, mirror, ramp
from ..._numerics.wiener import Span, nearest_patches, wiener_filter
from ..scene import Scene
from ..settings import AutoSettings, WienerStep
from .folds import Folds
from .weights import choose_weights, mix

Chains = tuple[tuple[WienerStep, ...], ...]

FLOOR = 0.3  # of the pilot: a filter can ring down to zero beside a bright edge
_DOUBTFUL_RATE = 200.0  # counts a pixel, from which even a lone chain is weighed, as it may do harm
_QUICK_SPACING = 1.5  # of the groups, where speed matters more than the last 0.05 dB
_DETAIL_WIDTH = 2.0  # pixels
_DETAIL_TRUST = 0.45  # the counts ask for too much, since the detail was fitted to their noise
_ONLY_NOISE = (0.4, 0.7)  # when they ask for this much more, that noise is all that they show
_LEAST_VARIANCE = 0.03  # of the mean rate, for where the pilot is too dark


def weigh_filters(
    scene: Scene, folds: Folds, pilots: Tensor, rates: Tensor, settings: AutoSettings, shared: bool
) -> Tensor:
    """Return weights [images, 1, chains + 1] for the chains and the unfiltered pilot.

    `pilots` is a stack of the mix, made without each of the `folds`. `rates` [images] are typical rates.
    """
    chains = settings.filters
    least = pilots.new_tensor([max(step.least_rate for step in chain) for chain in chains])
    rates = rates[:, None]
    tried, share = rates >= least, 1.0 if settings.filter_share is None else settings.filter_share
    weights = pilots.new_tensor([share * (1 - share) ** turn for turn in range(len(chains))])
    weighed = ((rates >= _DOUBTFUL_RATE) | (len(chains) > 1)) & (settings.filter_share is None)
    if chains and weighed.any():  # filters are costly and few, so one fold will do
        training, held_out = folds.training[:, 0], folds.held_out[:, :1]
        quick = _sparser(chains)
        filtered = _run_chains(training, scene.exposure, pilots[:, 0] / folds.rescale, quick, tried & weighed)
        stacks = [folds.rescale * rate[:, None] for rate in filtered]
        chosen = choose_weights(stacks, held_out, scene.exposed, torch.ones_like(held_out[:, None]), shared)
        weights = torch.where(weighed[:, None], chosen[..., :-1], weights)
    weights = weights * tried[:, None]
    return torch.cat([weights, (1 - weights.sum(2, keepdim=True)).clamp_min(0)], 2)


def apply_filters(
    scene: Scene, pilot: Tensor, settings: AutoSettings, weights: Tensor, quick: bool
) -> Tensor:
    """Filter the background by the chains that have `weights`, given a stack of one `pilot`."""
    counts, wanted = scene.background, weights[:, 0, :-1] > 0
    chains = _sparser(settings.filters) if quick else settings.filters
    filtered = _run_chains(counts, scene.exposure, pilot[:, 0], chains, wanted)
    rate = torch.maximum(mix(filtered, weights, torch.ones_like(pilot)), FLOOR * pilot[:, 0]).clamp_min(0)
    return restore_contrast(rate, counts, scene.exposed, settings.contrast)


def restore_contrast(rate: Tensor, counts: Tensor, exposure: Tensor, most: float) -> Tensor:
    """Raise the fine detail of `rate` [images, height, width] as the counts ask, by the share `most` at most.

    Averaging patches that are only nearly alike lowers every crest a little.
    """
    if not most:
        return rate
    detail = torch.maximum(rate - blur(rate, _DETAIL_WIDTH), -rate)
    asked = mean_rate((counts - exposure * rate) * detail) / mean_rate(exposure * detail**2).clamp_min(1e-30)
    return rate + (_DETAIL_TRUST * asked).clamp_max(most) * (1 - ramp(asked, _ONLY_NOISE)) * detail


def _sparser(chains: Chains) -> Chains:
    return tuple(tuple(replace(s, spacing=max(s.spacing, _QUICK_SPACING)) for s in chain) for chain in chains)


def _run_chains(
    counts: Tensor, exposure: Tensor | None, pilot: Tensor, chains: Chains, wanted: Tensor
) -> list[Tensor]:
    """Run each chain on `counts` [images, height, width], and return the results with the `pilot` last.

    The pilot also stands in wherever `wanted` [images, chains] is False.
    """
    results = []
    for chain, flags in zip(chains, wanted.T, strict=True):
        images = flags.nonzero()[:, 0]
        estimate, exposed = pilot[images], None if exposure is None else exposure[images]
        for step in chain if len(images) else ():
            estimate = _wiener_step(counts[images], exposed, estimate, step)
        results.append(pilot.index_copy(0, images, estimate))
    return [*results, pilot]


def _wiener_step(counts: Tensor, exposure: Tensor | None, pilot: Tensor, step: WienerStep) -> Tensor:
    """Filter `counts` [images, height, width] as `pilot` suggests, with Poisson variance."""
    return filter_step(*noisy_rate(counts, exposure, pilot), pilot, step, Span()).clamp_min(0)


def noisy_rate(counts: Tensor, exposure: Tensor | None, pilot: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rate that each pixel's own count suggests, and its variance if `pilot` is true."""
    variance = pilot.clamp_min(0) + _LEAST_VARIANCE * mean_rate(counts, exposure) + 1e-12
    if exposure is None:
        return counts, variance
    # The pilot makes up for what a pixel lacks of its neighbours' exposure.
    filled = torch.maximum(exposure, local_rate(exposure * exposure, exposure, 2.0)).clamp_min(1e-6)
    return pilot + (counts - exposure * pilot) / filled, variance / filled


def filter_step(noisy: Tensor, variance: Tensor, pilot: Tensor, step: WienerStep, span: Span) -> Tensor:
    """Group the patches of `pilot` [images, height, width], and filter `noisy` by those groups."""
    height, width = noisy.shape[1:]
    size, shape = step.patch_size, (max(height, step.patch_size), max(width, step.patch_size))
    widen = partial(mirror, before=(0, 0), shape=shape)
    noisy, variance, pilot = widen(noisy), widen(step.strength * variance), widen(pilot)
    groups = nearest_patches(pilot, size, step.group_size, step.reach, span, step.spacing)
    filtered = wiener_filter(noisy, variance, pilot, groups, size, step.contrast, step.binning, span.depth)
    return filtered[:, :height, :width]
