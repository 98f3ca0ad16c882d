"""Improving the estimate of a cube in rounds, each of which mixes candidates made from the last one's mix."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._numerics.cubes import smooth_ratio
from ..._numerics.resampling import typical_rate
from ..options import Options
from ..presets import PRESETS
from ..selection.rounds import Split, run_round, try_round
from ..selection.weights import BANDS, memberships, photon_shares
from ..settings import AutoSettings, Settings
from .alone import each_alone
from .changes import restore_changes
from .cube import Cube
from .plans import Stage, plan_for

FOLDS = 5
"""Parts into which the photons are dealt. One is held out: a cube has photons enough to choose by."""

_BAND_WIDTHS, _BAND_PRIOR = (3.0, 2.0), 0.03  # over which brightness is measured, and its lean to the mean
# Standard errors by which a mix must beat the planes alone, as the share that those won rises through this
# range. Its weights were chosen on the photons that judge it, which is worth two or three.
_LEAST_LEAD, _MOSTLY_ALONE = 3.5, (0.4, 0.65)
_SUM_SHARE = 0.3  # of the time, for the progress bar


class Trial(NamedTuple):
    """How the rounds went without the held-out photons. Rates are relative to the planes' levels."""

    start: Tensor  # a stack, from the sum of the planes
    rate: Tensor
    weights: dict[str, Tensor]  # [bands, candidates + 1], for each round's name


def run_trial(
    cube: Cube,
    held_out: Tensor,
    settings: Settings | AutoSettings,
    atoms: Tensor | None,
    options: Options,
    recipe: dict[str, Tensor] | None,
) -> Trial:
    """Go through each round once. The `held_out` photons choose its weights, unless a `recipe` has them."""
    plan = plan_for(settings)
    stages = dict.fromkeys(plan.stages)
    training = Cube(cube.stack - held_out[:, None], cube.exposure, cube.levels * (1 - 1 / FOLDS))
    training = training.with_transients(keep_levels=True) if cube.transients else training
    rates = typical_rate(cube.lasting.counts, pooled=True).clamp_min(0)
    split = Split(
        training, FOLDS * held_out[:, None], cube.weights.expand_as(held_out), _bands(training), rates
    )
    # If the sum is to be denoised again, the quickest preset will do here.
    for_sum = PRESETS["fast"] if plan.sum_twice else settings
    start = rate = _sum_of_planes(training, for_sum, atoms, options.seed)
    options.advance(_SUM_SHARE)
    weights, earlier, typical = dict(recipe or {}), 0.0, float(rates[0])
    alone, won = None, 0.0
    for stage in stages:
        with options.part((1 - _SUM_SHARE) / len(stages)).completed() as part:
            if recipe and stage.name in recipe:
                in_full = stage.round._replace(least_share=0)
                rate = run_round(in_full, training, rate, recipe[stage.name], split.bands, part)[0].estimates
            elif not recipe and stage.suits(len(held_out), typical, earlier):
                rate, chosen, runs = try_round(stage.round, split, rate, part)
                weights[stage.name] = chosen[0]
                earlier = 1 - float(photon_shares(chosen, split.bands, training.stack, shared=True)[0, -1])
                if stage.alone:
                    alone, won = runs[0].estimates, max(won, earlier)
                del runs  # they hold a cube for each candidate
    least_lead = np.interp(won, _MOSTLY_ALONE, (0, _LEAST_LEAD))
    if alone is not None and _lead(rate, alone, split) < least_lead:  # the planes have nothing to lend
        own = [stage.name for stage in stages if stage.alone][-1]
        rate, weights = alone, {own: rate.new_tensor([[1, 0]] * BANDS)}
    return Trial(start, rate[:, 0], weights)


def _lead(rate: Tensor, other: Tensor, split: Split) -> float:
    """Return by how many standard errors the stack `rate` is nearer to the held-out photons than `other`."""
    change, expected = rate - other, split.exposure[:, None] * (rate + other) / 2
    lead, variance = (change * (split.held_out - expected)).sum(), FOLDS * (change.square() * expected).sum()
    return float(lead / (variance + 1e-30).sqrt())


def improve(
    cube: Cube,
    weights: dict[str, Tensor],
    start: Tensor | None,
    settings: Settings | AutoSettings,
    atoms: Tensor | None,
    options: Options,
) -> tuple[Tensor, dict[str, float], bool]:
    """Go through the rounds with all the photons, from a trial's `start` if there is one and it will do.

    Returns the rate, the shares that the opening rounds gave to their candidates, and whether the rate is
    just that of each plane alone.
    """
    plan, bands = plan_for(settings), _bands(cube)
    stages = [stage for stage in plan.stages if stage.name in weights]
    alone = len(stages) == 1 and stages[0].alone
    if alone:  # the estimate so far gets no weight
        rate = cube.stack.new_zeros(()).expand_as(cube.stack)
    elif start is None or plan.sum_twice:
        rate = _sum_of_planes(cube, settings, atoms, options.seed)
    else:
        rate = start
    options.advance(_SUM_SHARE)
    scales = {"sum of planes": 1.0}
    for stage in stages:
        part = options.part((1 - _SUM_SHARE) / len(stages))
        mixed, shares = run_round(stage.round, cube, rate, weights[stage.name], bands, part)
        rate = mixed.estimates
        del mixed  # it holds a cube for each candidate
        scales = _with_shares(scales, stage, shares[0].tolist()) if stage.opening else scales
    rate = rate[:, 0] if alone else restore_changes(cube, rate[:, 0])
    return rate, {label: share for label, share in scales.items() if share > 0}, alone


def _with_shares(scales: dict[str, float], stage: Stage, shares: list[float]) -> dict[str, float]:
    """Add the `shares` of a round's candidates to the `scales` so far, whose own share is the last."""
    scales = {label: share * shares[-1] for label, share in scales.items()}
    for candidate, share in zip(stage.candidates, shares, strict=False):
        scales[candidate.label] = scales.get(candidate.label, 0) + share
    return scales


def _sum_of_planes(cube: Cube, settings: Settings | AutoSettings, atoms: Tensor | None, seed: int) -> Tensor:
    """Denoise the sum of the planes, and return it as the stack of their relative rates."""
    counts, weights = cube.lasting.counts.sum(0, keepdim=True), cube.weights.sum(0, keepdim=True)
    exposure = None if cube.exposure is None else weights
    rate = each_alone(counts, exposure, settings, atoms, Options(seed=seed))[0]
    rate = (rate / weights if exposure is None else rate).expand_as(cube.stack)
    return rate + cube.transients.rate if cube.transients else rate


def _bands(cube: Cube) -> Tensor:
    weights = cube.weights.expand_as(cube.counts)
    return memberships(smooth_ratio(cube.counts, weights, *_BAND_WIDTHS, _BAND_PRIOR)[:, None])
