"""The automatic method: mix candidates as held-out photons advise, filter, and smooth the dark parts.

Its first stage, which sets the sources aside, is `Scene`. A stack is [images, copies, height, width], where
the copies are the folds or a single one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._numerics.resampling import typical_rate
from ..outcome import Outcome, Trials
from ..results import Fit
from ..scene import Scene
from ..settings import AutoSettings
from ..spda.scale import Options, Run
from .candidates import Candidate, candidates, try_where
from .dark import smooth_dark
from .filters import apply_filters, weigh_filters
from .folds import Folds, held_out_gain
from .weights import brightness_bands, choose_weights, mix, photon_shares

_TRIALS, _CONCLUSIONS, _FILTERS = 0.45, 0.25, 0.3  # shares of the time, for the progress bar


class _Choice(NamedTuple):
    """What was chosen for a batch, now or by a recipe."""

    runs: list[Run]  # each candidate's estimate from all the photons
    weights: Tensor  # [images, bands, candidates]
    filter_weights: Tensor  # [images, 1, chains + 1]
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
    offered = candidates(settings, atoms)
    bands = brightness_bands(scene.background[:, None], scene.exposure, settings.bands)
    choice = _recall(scene, offered, recipe) if recipe else _choose(scene, offered, bands, settings, options)
    pilot = mix([run.estimates for run in choice.runs], choice.weights, bands)
    rate = apply_filters(scene, pilot, settings, choice.filter_weights)
    if settings.smooth_dark:
        rate = smooth_dark(rate, scene.background, scene.exposed, choice.trials)
    options.advance(_FILTERS)
    return Outcome(rate, choice.fits, _recipe_of(choice), choice.trials)


def _choose(
    scene: Scene, offered: list[Candidate], bands: Tensor, settings: AutoSettings, options: Options
) -> _Choice:
    """Deal the photons into folds, try each candidate without each fold, and weigh them by that fold."""
    folds = Folds.deal(scene, settings.folds, options.seed)
    parts = [options.part(c.work / sum(c.work for c in offered)) for c in offered]
    trials, weights, pilots = _weigh_candidates(scene, folds, offered, settings, parts)
    weights = weights * weights.new_tensor([candidate.promise for candidate in offered])
    weights = weights / weights.sum(2, keepdim=True)
    filter_weights = weigh_filters(scene, folds, pilots, settings, options.shared)
    shares = photon_shares(weights, bands, pilots, options.shared)
    runs = [
        candidate.conclude(scene, trial, share, part.part(_CONCLUSIONS))
        for candidate, trial, share, part in zip(offered, trials, shares.T, parts, strict=True)
    ]
    gains = held_out_gain(pilots, folds.photons, scene, settings.folds)
    fits = _report(scene, settings, runs, shares, gains)
    return _Choice(runs, weights, filter_weights, fits, Trials(pilots, folds.held_out, settings.folds))


def _weigh_candidates(
    scene: Scene, folds: Folds, offered: list[Candidate], settings: AutoSettings, parts: list[Options]
) -> tuple[list[Run], Tensor, Tensor]:
    """Return each candidate's trial, their weights, and the stack of their mix."""
    shared = parts[0].shared
    rates = typical_rate(scene.background, shared).clamp_min(0)
    allowed = torch.stack([candidate.suits(rates) for candidate in offered], 1)
    trials = [
        folds.scale_up(try_where(suited, candidate, folds.training, scene.exposure, part.part(_TRIALS)))
        for suited, candidate, part in zip(allowed.T, offered, parts, strict=True)
    ]
    stacks = [trial.estimates for trial in trials]
    bands = brightness_bands(folds.training, scene.exposure, settings.bands)
    weights = choose_weights(stacks, folds.held_out, scene.exposed, bands, shared, True, allowed)
    return trials, weights, mix(stacks, weights, bands)


def _recall(scene: Scene, offered: list[Candidate], recipe: dict[str, Tensor]) -> _Choice:
    """Run the candidates that `recipe` gives weight to, with its dictionaries."""
    unused = Run(torch.zeros_like(scene.counts[:, None]), [])
    runs = [
        candidate.follow(scene, recipe.get(f"dictionary_{index}")) if used else unused
        for index, (candidate, used) in enumerate(
            zip(offered, recipe["weights"].any(0).tolist(), strict=True)
        )
    ]
    weights = (recipe[name].expand(len(scene.counts), -1, -1) for name in ("weights", "filter_weights"))
    return _Choice(runs, next(weights), next(weights), [])


def _recipe_of(choice: _Choice) -> dict[str, Tensor]:
    learnt = {
        f"dictionary_{index}": run.fits[0].dictionary for index, run in enumerate(choice.runs) if run.fits
    }
    return {**learnt, "weights": choice.weights[0], "filter_weights": choice.filter_weights[0]}


def _report(
    scene: Scene, settings: AutoSettings, runs: list[Run], shares: Tensor, gains: Tensor
) -> list[Fit]:
    """Describe each image, given its candidates' `shares` [images, candidates] and its held-out gain."""
    sources = [0] * len(shares) if scene.sources is None else scene.sources.number.tolist()
    fits = []
    for image, (row, gain) in enumerate(zip(shares.tolist(), gains.tolist(), strict=True)):
        scales = {label: share for label, share in zip(settings.labels, row, strict=True) if share > 0}
        chosen = zip(settings.labels, runs, strict=True)
        learnt = {label: run.fits[image] for label, run in chosen if run.fits and label in scales}
        fits.append(Fit(scales, learnt, gain if abs(gain) < torch.inf else None, sources[image]))
    return fits
