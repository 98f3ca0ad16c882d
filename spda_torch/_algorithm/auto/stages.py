"""The automatic method: start from the network, mix in candidates as held-out photons advise, and filter.

Its first stage, which sets the sources aside, is `Scene`. A stack is [images, copies, height, width], where
the copies are the folds or a single one.
"""

from typing import NamedTuple

from torch import Tensor

from ..._numerics.resampling import for_each, mean_rate, typical_rate
from ..dark.stage import smooth_dark
from ..network.rates import network_estimate, network_rates
from ..options import Options
from ..outcome import Outcome, Run, Trials
from ..results import Fit
from ..scene import Scene
from ..scene.folds import Folds, held_out_gain
from ..selection.candidates import Sample
from ..selection.rounds import Mix, Round, Split, run_round, try_round
from ..selection.weights import Prior, brightness_bands
from ..settings import AutoSettings
from .candidates import QUICK, candidates
from .contours import smooth_along_contours
from .filters import apply_filters, restore_contrast, weigh_filters

_TRIALS, _CONCLUSIONS, _FILTERS = 0.45, 0.25, 0.3  # shares of the time, for the progress bar
_FLAT = 1e-4  # of its level: the range of a flat estimate, after rounding
_PRIOR = Prior(strength=7.0, last=0.6)  # the network's estimate is seldom far from the best mix


class _Choice(NamedTuple):
    """What was chosen for a batch, now or by a recipe."""

    first: Tensor  # the stack from which the candidates started
    mix: Mix  # of the first estimate and the candidates' estimates from all the photons
    filter_weights: Tensor  # [images or 1, 1, chains + 1]
    fits: list[Fit]
    trials: Trials | None = None  # of the mix


def estimate(
    settings: AutoSettings,
    atoms: Tensor | None,
    scene: Scene,
    options: Options,
    recipe: dict[str, Tensor] | None,
) -> Outcome:
    """Estimate the background of `scene`, choosing how from its own photons or by a `recipe`."""
    if settings.scales or settings.blurs or settings.filters or not settings.network:
        outcome, first = _mix_and_filter(settings, atoms, scene, options, recipe)
    else:  # there is nothing to choose between
        fits = [Fit({settings.labels[-1]: 1.0}, sources=number) for number in _sources(scene)]
        first = network_estimate(scene.background, scene.exposure)
        outcome = Outcome(first, fits, {})
        options.advance(1 - _FILTERS)
    rate = restore_contrast(outcome.estimate, scene.background, scene.exposed, settings.contrast)
    rate = smooth_along_contours(rate, scene.exposed, settings.contours)
    if settings.smooth_dark:
        rate = smooth_dark(rate, scene, outcome.trials, first if settings.network else None)
    options.advance(_FILTERS)
    return outcome._replace(estimate=rate)


def _mix_and_filter(
    settings: AutoSettings,
    atoms: Tensor | None,
    scene: Scene,
    options: Options,
    recipe: dict[str, Tensor] | None,
) -> tuple[Outcome, Tensor]:
    """Return the filtered mix, and the first estimate [images, height, width]."""
    whole = Sample.share(scene.background[:, None], scene.exposure)
    round_ = Round(candidates(settings, atoms, recipe), prior=_PRIOR)
    bands = brightness_bands(whole.stack, scene.exposure, settings.bands)
    if recipe:
        first = _first_estimate(whole, settings.network)
        mixed, _ = run_round(round_, whole, first, recipe["weights"], bands, options.part(1 - _FILTERS))
        choice = _Choice(first, mixed, recipe["filter_weights"][None], [])
    else:
        choice = _choose(round_, scene, whole, bands, settings, options)
    quick = QUICK in (recipe or {})
    rate = apply_filters(whole, choice.mix.estimates, settings, choice.filter_weights, quick)
    return Outcome(rate, choice.fits, _recipe_of(choice), choice.trials), choice.first[:, 0]


def _choose(
    round_: Round, scene: Scene, whole: Sample, bands: Tensor, settings: AutoSettings, options: Options
) -> _Choice:
    """Deal the photons into folds, try each candidate without each fold, and weigh them by that fold."""
    folds = Folds.deal(scene, settings.folds, options.seed)
    split = Split(
        Sample.share(folds.training, scene.exposure, 1 / folds.rescale),
        folds.held_out,
        scene.exposed,
        brightness_bands(folds.training, scene.exposure, settings.bands),
        typical_rate(scene.background, options.shared).clamp_min(0),
    )
    level = _flat(split.training)
    starts = network_rates(folds.training, scene.exposure) * folds.rescale if settings.network else level
    first = _first_estimate(whole, settings.network, starts)
    # Where the first estimate finds only noise, it takes clear evidence to draw anything.
    flat = first.amax((1, 2, 3)) - first.amin((1, 2, 3)) <= _FLAT * first.amax((1, 2, 3))
    starts = level.where(flat.view(-1, 1, 1, 1), starts)
    trial = try_round(round_._replace(opening=flat), split, starts, options.part(_TRIALS))
    filter_weights = weigh_filters(split, trial.estimates, settings, options)
    mixed, shares = run_round(round_, whole, first, trial.weights, bands, options.part(_CONCLUSIONS), trial)
    gains = held_out_gain(trial.estimates, folds.photons, scene, settings.folds)
    fits = _report(scene, settings, mixed.runs, shares, gains)
    trials = Trials(trial.estimates, folds.held_out, settings.folds)
    return _Choice(first, mixed, filter_weights, fits, trials)


def _first_estimate(whole: Sample, network: bool, trials: Tensor | None = None) -> Tensor:
    """Return the stack from which the candidates start: the network's estimate, or the flat image."""
    return network_estimate(whole.stack[:, 0], whole.exposure, trials)[:, None] if network else _flat(whole)


def _flat(sample: Sample) -> Tensor:
    rates = mean_rate(sample.stack.flatten(0, 1), for_each(sample.exposure, sample.stack))
    return (rates.view(len(sample.stack), -1, 1, 1) / sample.levels[..., None]).expand_as(sample.stack)


def _recipe_of(choice: _Choice) -> dict[str, Tensor]:
    runs = enumerate(choice.mix.runs)
    learnt = {f"dictionary_{index}": run.fits[0].dictionary for index, run in runs if run.fits}
    weights = {"weights": choice.mix.weights[0], "filter_weights": choice.filter_weights[0]}
    return learnt | weights | {QUICK: choice.filter_weights.new_ones(())}


def _sources(scene: Scene) -> list[int]:
    return [0] * len(scene.counts) if scene.sources is None else scene.sources.number.tolist()


def _report(
    scene: Scene, settings: AutoSettings, runs: list[Run], shares: Tensor, gains: list[float | None]
) -> list[Fit]:
    """Describe each image, given its candidates' `shares` [images, candidates + 1] and its held-out gain."""
    fits, sources = [], _sources(scene)
    for image, (row, gain) in enumerate(zip(shares.tolist(), gains, strict=True)):
        scales = {label: share for label, share in zip(settings.labels, row, strict=True) if share > 0}
        chosen = zip(settings.labels, runs, strict=False)
        learnt = {label: run.fits[image] for label, run in chosen if run.fits and label in scales}
        fits.append(Fit(scales, learnt, gain, sources[image]))
    return fits
