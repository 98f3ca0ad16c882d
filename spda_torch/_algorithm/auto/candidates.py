"""The candidates for an image: SPDA at several scales, and blurs."""

from dataclasses import dataclass, replace
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics.resampling import mirror
from ..options import Options
from ..outcome import Run
from ..selection.candidates import Blur, Candidate, Planewise, Sample
from ..settings import AutoSettings, Settings
from ..spda.atoms import analytic_atoms
from ..spda.scale import run_scale

QUICK = "quick"
"""Marks a recipe as followed quickly. One that was stored without it keeps the result that it had."""

_RERUN_GROUP_GROWTH = 5 / 3  # denser patches overlap more, and it takes more of them to fix a support
_RERUN_FACTOR = 2.0  # a rerun on denser patches is better than the folds by which it was weighed
_RERUN_MARGIN = 1  # mirrored pixel, so that the outermost rows are not seen by the edges of patches alone
_LEAST_RERUN_SHARE = 0.2  # of an image's photons; a scale with less is not worth running again


def candidates(
    settings: AutoSettings, atoms: Tensor | None, recipe: dict[str, Tensor] | None = None
) -> list[Candidate]:
    """List the candidates in the order of ``settings.labels``. With a `recipe` they learn nothing."""
    scales = [
        _Coding(scale, recipe.get(f"dictionary_{index}"), QUICK in recipe, settings.network)
        if recipe
        else _Scale(scale, atoms, settings.rerun and scale.rounds > 0, settings.network)
        for index, scale in enumerate(settings.scales)
    ]
    return [*scales, *(Blur(sigma, settings.network) for sigma in settings.blurs)]


@dataclass(frozen=True)
class _Coding(Planewise):
    """One pursuit on the `atoms` of a recipe."""

    settings: Settings
    atoms: Tensor | None
    quick: bool
    informed: bool  # whether the estimate so far is one to group patches by

    @property
    def label(self) -> str:
        return self.settings.label

    def estimate(self, counts: Tensor, exposure: Tensor | None, earlier: Tensor, options: Options) -> Run:
        # Patches overlap so much that a second phase matters only for the bins that it shifts.
        phases = 1 if self.quick and self.settings.binning == 1 else 2
        coding = replace(self.settings.coding_only(), phases=phases)
        guide = earlier if self.informed else None
        run = run_scale(counts, exposure, coding, self.atoms, Options(), guide=guide)
        return Run(run.estimates.mean(1, keepdim=True))


@dataclass(frozen=True)
class _Scale(Planewise):
    """SPDA at one scale, starting from the built-in atoms and any of the user's."""

    settings: Settings
    atoms: Tensor | None
    rerun: bool
    informed: bool

    @property
    def label(self) -> str:
        return self.settings.label

    @property
    def work(self) -> float:
        scale = self.settings
        return (scale.patch_size / scale.binning / scale.stride) ** 2 * scale.passes * (scale.rounds + 1)

    @property
    def weight_factor(self) -> float:
        return _RERUN_FACTOR if self.rerun and self.settings.stride > 1 else 1.0

    @property
    def guided(self) -> bool:
        return self.settings.guided

    @property
    def least_lead(self) -> float:
        return self.settings.least_lead

    def suits(self, rates: Tensor) -> Tensor:
        most = self.settings.most_rate
        return (rates >= self.settings.least_rate) & (rates <= (torch.inf if most is None else most))

    def estimate(self, counts: Tensor, exposure: Tensor | None, earlier: Tensor, options: Options) -> Run:
        start, size = None, self.settings.patch_size
        if self.atoms is not None:
            resampled = F.interpolate(self.atoms[:, None], (size, size), mode="bilinear", antialias=True)
            start = torch.cat([analytic_atoms(size, self.atoms), resampled[:, 0]])
        scale = replace(self.settings, phases=counts.shape[1])
        guide = earlier if scale.guided or self.informed else None
        return run_scale(counts, exposure, scale, start, options, guide=guide)

    def conclude(
        self, sample: Sample, earlier: Tensor, trial: Run | None, shares: Tensor, options: Options
    ) -> Run:
        """Average the folds or, to `rerun`, go on from their atoms and that average with all the photons."""
        if trial is None:
            return super().conclude(sample, earlier, trial, shares, options)
        estimates, fits = trial.estimates.mean(1, keepdim=True), list(trial.fits)
        if not self.rerun or not len(images := (shares > _LEAST_RERUN_SHARE).nonzero()[:, 0]):
            return Run(estimates, fits)
        assert trial.atoms is not None
        atoms = trial.atoms[0] if options.shared else trial.atoms[images]
        run = _rerun(sample.take(images), _denser(self.settings), atoms, estimates[images], options)
        estimates[images] = run.estimates
        for image, fit in zip(images.tolist(), run.fits, strict=True):
            fits[image] = fit
        return Run(estimates, fits)


def _denser(scale: Settings) -> Settings:
    """Return the settings of a rerun, for which the folds' atoms and estimate stand for much of the work."""
    scale = replace(scale, passes=1, rounds=max(1, scale.rounds - 1))
    if scale.stride == 1:
        return scale
    size = round(scale.group_size * _RERUN_GROUP_GROWTH)
    search = scale.search_size and max(scale.search_size, 2 * size)
    return replace(scale, stride=scale.stride // 2, group_size=size, search_size=search)


def _rerun(sample: Sample, settings: Settings, atoms: Tensor, guide: Tensor, options: Options) -> Run:
    """Run a scale on all the photons, grouping patches by the stack `guide`, and average its phases."""
    margin = _RERUN_MARGIN
    height, width = sample.stack.shape[2:]
    widen = partial(mirror, before=(margin, margin), shape=(height + 2 * margin, width + 2 * margin))
    exposure = None if sample.exposure is None else widen(sample.exposure)
    run = run_scale(widen(sample.stack), exposure, settings, atoms, options, guide=widen(guide))
    return Run(run.estimates[..., margin:-margin, margin:-margin].mean(1, keepdim=True), run.fits)
