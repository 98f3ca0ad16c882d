"""The joint method: align the planes, cut between unrelated ones, and improve each run of them in rounds.

The planes of a cube are a batch of images that share their weights, so the stages are those of `auto`.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..._numerics.resampling import take
from ..options import Options
from ..outcome import Outcome, Trials
from ..psf.sharpening import choose_steps, deconvolve
from ..psf.volumes import sharpen_volume
from ..results import Fit, Recipe
from ..scene import Scene
from ..scene.folds import held_out_gain, thin
from ..scene.glare import around_glare
from ..settings import AutoSettings, Settings
from .alone import each_alone
from .cube import Cube, fill_from_other_planes
from .registration import STILL, Drift, find_shifts, related_runs
from .rounds import FOLDS, improve, run_trial

_TRIAL_SHARE, _DENOISING_SHARE = 0.4, 0.6  # of the time of a run and of a volume, for the progress bar


def restore_jointly(
    photons: Tensor,
    exposure: Tensor | None,
    settings: Settings | AutoSettings,
    atoms: Tensor | None,
    options: Options,
    recipe: Recipe | None = None,
) -> tuple[Tensor, list[Fit], Recipe]:
    """Denoise one cube [planes, height, width], as `pipeline.restore` does a batch.

    A plane may be wholly unexposed, and then gets the estimate of the nearest one that is not.
    A `recipe` fixes the weights of the rounds; one with no weights denoises each plane alone.
    """
    tensors = None if recipe is None else {name: t.to(photons) for name, t in recipe.tensors.items()}
    planes = torch.arange(len(photons), device=photons.device)
    observed = planes if exposure is None else planes[exposure.flatten(1).any(1)]
    nearest = (planes[:, None] - observed).abs().argmin(1)
    if options.volume_psf is not None and len(observed) == 1:  # every depth is then taken to be alike
        options = replace(options, psf=options.volume_psf.sum(0, keepdim=True), volume_psf=None)
    if options.volume_psf is not None:
        outcome = _restore_volume(
            photons, exposure, observed, nearest, _Run(settings, atoms), options, tensors or None
        )
        return outcome.estimate, outcome.fits, Recipe(outcome.recipe)
    photons, exposure = photons[observed], take(exposure, observed)
    psf = None if options.psf is None else options.psf.expand(len(planes), -1, -1)[observed]
    estimate, fits, learnt = torch.empty_like(photons), dict[int, Fit](), dict[str, Tensor]()

    def select(part: list[int]) -> tuple[Tensor, Tensor | None, Options]:
        own = replace(options.part(len(part) / len(observed)), shared=False, psf=take(psf, part))
        return photons[part], take(exposure, part), own

    runs = [] if tensors == {} else _find_runs(photons, exposure, options.seed)
    for part, drift in runs:  # the longest comes last, and so gives the recipe
        estimate[part], found, learnt, *_ = _Run(settings, atoms, drift).restore(*select(part), tensors)
        fits.update(zip(part, found, strict=True))
    if alone := [plane for plane in range(len(observed)) if plane not in fits]:
        counts, exposed, own = select(alone)
        estimate[alone], found = each_alone(counts, exposed, settings, atoms, own)
        fits.update(zip(alone, found, strict=True))
    return estimate[nearest], [fits[plane] for plane in nearest.tolist()], Recipe(learnt)


def _restore_volume(
    photons: Tensor,
    exposure: Tensor | None,
    observed: Tensor,
    nearest: Tensor,
    run: "_Run",
    options: Options,
    recipe: dict[str, Tensor] | None,
) -> Outcome:
    """Denoise the `observed` slices as one run, since the PSF relates them, and sharpen all together.

    `nearest` [slices] gives each slice's place among the observed ones.
    """
    scene = Scene.of(photons[observed], take(exposure, observed))
    estimate, fits, learnt, trials, _ = run.denoise(scene, options.part(_DENOISING_SHARE), recipe)
    assert trials is not None and options.volume_psf is not None

    def spread(planes: Tensor) -> Tensor:
        return planes.new_zeros(len(photons), *planes.shape[1:]).index_copy_(0, observed, planes)

    trials = Trials(trials.estimates[nearest], spread(trials.held_out), trials.folds)
    sharp = sharpen_volume(estimate[nearest], spread(scene.counts), exposure, trials, options.volume_psf)
    options.advance(1 - _DENOISING_SHARE)
    spikes = spread(scene.spikes(photons[observed]))
    return Outcome(sharp + spikes, [fits[plane] for plane in nearest.tolist()], learnt)


def _find_runs(photons: Tensor, exposure: Tensor | None, seed: int) -> list[tuple[list[int], Drift]]:
    """Return the runs of two or more planes that are alike, shortest first, and how each drifts."""
    if len(photons) == 1:
        return []
    counts = Scene.of(photons, exposure).counts
    held_out = _held_out(counts, 3, seed)
    shifts = find_shifts(Cube.of(counts - held_out, exposure), Cube.of(held_out, exposure))
    drift = Drift.of(shifts)
    exposure = drift.align_exposure(exposure, counts)
    runs = related_runs(*(Cube.of(drift.align(p), exposure) for p in (counts - held_out, held_out)))
    runs = sorted((run for run in runs if len(run) > 1), key=len)
    return [(list(run), Drift.of(shifts[run.start : run.stop])) for run in runs]


def _held_out(counts: Tensor, folds: int, seed: int) -> Tensor:
    """Return one fold of a cube, dealt as one image so that its planes get different draws."""
    return thin(counts.flatten(0, 1)[None], folds, seed)[0, 0].view_as(counts)


class _Run:
    """Denoises one run of related planes."""

    def __init__(self, settings: Settings | AutoSettings, atoms: Tensor | None, drift: Drift = STILL) -> None:
        self._settings, self._atoms, self._drift = settings, atoms, drift

    def restore(
        self, photons: Tensor, exposure: Tensor | None, options: Options, recipe: dict[str, Tensor] | None
    ) -> Outcome:
        """Denoise the planes, and sharpen each if they have a PSF."""
        scene = Scene.of(photons, exposure)
        outcome = self.denoise(scene, options, recipe)
        estimate = outcome.estimate
        if options.psf is not None and outcome.trials is not None:
            steps, _ = choose_steps(outcome.trials, exposure, options.psf, shared=True)
            estimate = deconvolve(estimate, exposure, options.psf, steps)
        return outcome._replace(estimate=estimate + scene.spikes(photons))

    def denoise(self, scene: Scene, options: Options, recipe: dict[str, Tensor] | None) -> Outcome:
        """Estimate the planes as the detector saw them, without their spikes."""
        outcome = around_glare(self._estimate, scene, replace(options, shared=True), recipe)
        estimate, drift = scene.complete(outcome.estimate, scene.counts), self._drift
        if scene.exposure is not None:
            exposure = drift.align(scene.exposure)
            estimate = drift.undo(fill_from_other_planes(drift.align(estimate), exposure))
        return outcome._replace(estimate=estimate)

    def _estimate(self, scene: Scene, options: Options, recipe: dict[str, Tensor] | None) -> Outcome:
        """Align, set transients aside, go through the rounds, and shift back."""
        drift = self._drift
        cube = Cube.of(drift.align(scene.counts), drift.align_exposure(scene.exposure, scene.counts))
        cube = cube.with_transients()
        weights, start, trials = recipe, None, None
        gains: list[float | None] = [None] * len(scene.counts)
        if weights is None or options.sharpens:  # otherwise nothing is left to choose
            fold, part = _held_out(scene.counts, FOLDS, options.seed), options.part(_TRIAL_SHARE)
            start, rate, weights = run_trial(
                cube, drift.align(fold), self._settings, self._atoms, part, recipe
            )
            trials = Trials(drift.undo(rate * cube.levels)[:, None], FOLDS * fold[:, None], FOLDS)
            gains = held_out_gain(trials.estimates, fold[:, None], scene, FOLDS)
            options = options.part(1 - _TRIAL_SHARE)
        rate, scales, alone = improve(cube, weights, start, self._settings, self._atoms, options)
        fits = [Fit(scales, {}, gain) for gain in gains]
        return Outcome(drift.undo(rate * cube.levels), fits, weights, trials, shielded=alone)
