"""Improving the estimate of a cube in rounds, each of which mixes candidates made from the last one's mix."""

from typing import NamedTuple

from torch import Tensor

from ..._numerics.resampling import typical_rate
from ..auto.weights import choose_weights, memberships, mix, photon_shares
from ..presets import PRESETS
from ..settings import AutoSettings, Settings
from ..spda.scale import Options
from .alone import each_alone
from .cube import Cube, smooth_ratio
from .plans import Round, plan_for

FOLDS = 5
"""Parts into which the photons are dealt. One is held out: a cube has photons enough to choose by."""

_BAND_WIDTHS, _BAND_PRIOR = (3.0, 2.0), 0.03  # over which brightness is measured, and its lean to the mean
_LEAST_SHARE = 0.02  # of the photons, for a later round's candidate to be worth running on all of them
_SUM_SHARE = 0.3  # of the time, for the progress bar


class Trial(NamedTuple):
    """How the rounds went without the held-out photons. Rates are relative to the planes' levels."""

    start: Tensor  # from the sum of the planes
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
    plan, typical = plan_for(settings), max(float(typical_rate(cube.counts, pooled=True)[0]), 0)
    rounds = dict.fromkeys(plan.rounds)
    training = Cube(cube.counts - held_out, cube.exposure, cube.levels * (1 - 1 / FOLDS))
    bands = _bands(training)
    test, exposure = FOLDS * held_out[:, None], cube.weights.expand_as(held_out)
    # If the sum is to be denoised again, the quickest preset will do here.
    for_sum = PRESETS["fast"] if plan.sum_twice else settings
    start = rate = _sum_of_planes(training, for_sum, atoms, options.seed)
    options.advance(_SUM_SHARE)
    weights, apart = dict(recipe or {}), 0.0
    for round_ in rounds:
        if round_.name in recipe if recipe else round_.suits(len(held_out), typical, apart):
            rates = [*(candidate(training, rate) for candidate in round_.candidates), rate]
            if recipe is None:
                stacks = [each[:, None] for each in rates]
                chosen = choose_weights(stacks, test, exposure, bands, shared=True, flat_last=round_.opening)
                weights[round_.name] = chosen[0]
                apart += round_.share_apart(_shares(chosen[0], bands, training)) if round_.opening else 0
            rate = _mix(rates, weights[round_.name], bands)
        options.advance((1 - _SUM_SHARE) / len(rounds))
    return Trial(start, rate, weights)


def improve(
    cube: Cube,
    weights: dict[str, Tensor],
    start: Tensor | None,
    settings: Settings | AutoSettings,
    atoms: Tensor | None,
    options: Options,
) -> tuple[Tensor, dict[str, float]]:
    """Go through the rounds with all the photons, from a trial's `start` if there is one and it will do.

    Returns the rate, and the shares that the opening rounds gave to their candidates.
    """
    plan, bands = plan_for(settings), _bands(cube)
    rate = _sum_of_planes(cube, settings, atoms, options.seed) if start is None or plan.sum_twice else start
    options.advance(_SUM_SHARE)
    scales = {"sum of planes": 1.0}
    rounds = [round_ for round_ in plan.rounds if round_.name in weights]
    for round_ in rounds:
        chosen = weights[round_.name]
        shares = _shares(chosen, bands, cube)
        least = 0 if round_.opening else _LEAST_SHARE
        rates = [
            c(cube, rate) if share > least else rate
            for c, share in zip(round_.candidates, shares, strict=False)
        ]
        rate = _mix([*rates, rate], chosen, bands)
        scales = _with_shares(scales, round_, shares) if round_.opening else scales
        options.advance((1 - _SUM_SHARE) / len(rounds))
    return rate, {label: share for label, share in scales.items() if share > 0}


def _mix(rates: list[Tensor], weights: Tensor, bands: Tensor) -> Tensor:
    return mix([rate[:, None] for rate in rates], weights.expand(len(bands), -1, -1), bands)[:, 0]


def _shares(weights: Tensor, bands: Tensor, cube: Cube) -> list[float]:
    """Return each candidate's share of the photons, given its `weights` in each band."""
    for_each_plane = weights.expand(len(bands), -1, -1)
    return photon_shares(for_each_plane, bands, cube.counts[:, None], shared=True)[0].tolist()


def _with_shares(scales: dict[str, float], round_: Round, shares: list[float]) -> dict[str, float]:
    """Add the `shares` of a round's candidates to the `scales` so far, whose own share is the last."""
    scales = {label: share * shares[-1] for label, share in scales.items()}
    for candidate, share in zip(round_.candidates, shares, strict=False):
        scales[candidate.label] = scales.get(candidate.label, 0) + share
    return scales


def _sum_of_planes(cube: Cube, settings: Settings | AutoSettings, atoms: Tensor | None, seed: int) -> Tensor:
    """Denoise the sum of the planes, and return it as the relative rate of each."""
    counts, weights = cube.counts.sum(0, keepdim=True), cube.weights.sum(0, keepdim=True)
    exposure = None if cube.exposure is None else weights
    rate = each_alone(counts, exposure, settings, atoms, Options(seed=seed))[0]
    return (rate / weights if exposure is None else rate).expand_as(cube.counts)


def _bands(cube: Cube) -> Tensor:
    weights = cube.weights.expand_as(cube.counts)
    return memberships(smooth_ratio(cube.counts, weights, *_BAND_WIDTHS, _BAND_PRIOR)[:, None])
