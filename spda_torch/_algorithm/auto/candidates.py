"""The estimates among which held-out photons choose. A new kind is a class here, and a line in `candidates`.

A stack is [images, copies, height, width], where the copies are the folds or a single one.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics.resampling import local_rate, mean_rate, mirror
from ..scene import Scene
from ..settings import AutoSettings, Settings
from ..spda.atoms import analytic_atoms
from ..spda.frames import for_each
from ..spda.scale import Options, Run, run_scale

_RERUN_GROUP_GROWTH = 5 / 3  # denser patches overlap more, and it takes more of them to fix a support
_RERUN_PROMISE = 2.0  # a rerun on denser patches is better than the folds by which it was weighed
_RERUN_MARGIN = 1  # mirrored pixel, so that the outermost rows are not seen by the edges of patches alone
_LEAST_RERUN_SHARE = 0.1  # of an image's photons; a scale with less is not worth running again


class Candidate(Protocol):
    """One way to estimate the rate. Its results are for the photons that it is given."""

    @property
    def work(self) -> float:
        """Its cost, for the progress bar."""

    @property
    def promise(self) -> float:
        """The factor on the weight that it wins, for being better in the end than in its trial."""

    def suits(self, rates: Tensor) -> Tensor:
        """Say which images it is worth trying on, given their typical `rates` [images]."""

    def try_out(self, training: Tensor, exposure: Tensor | None, earlier: Tensor, options: Options) -> Run:
        """Estimate each copy of the stack `training`, of which `earlier` is the last candidate's estimate."""

    def conclude(self, scene: Scene, trial: Run, shares: Tensor, options: Options) -> Run:
        """Return the estimate from all the photons, given the `trial` and the `shares` [images] it won."""

    def follow(self, scene: Scene, atoms: Tensor | None, quick: bool) -> Run:
        """Return the estimate from all the photons, learning nothing and using the `atoms` of a recipe."""


def candidates(settings: AutoSettings, atoms: Tensor | None) -> list[Candidate]:
    """List the candidates in the order of ``settings.labels``."""
    scales = [Scale(scale, atoms, settings.rerun) for scale in settings.scales]
    return [*scales, *(Blur(sigma) for sigma in settings.blurs), Blur(None)]


def try_where(
    suited: Tensor,
    candidate: Candidate,
    training: Tensor,
    exposure: Tensor | None,
    earlier: Tensor,
    options: Options,
) -> Run:
    """Try `candidate` on the `suited` images. The others get stand-ins, to be given no weight."""
    if suited.all():
        return candidate.try_out(training, exposure, earlier, options)
    if not suited.any():
        options.advance(1)
        return Run(torch.zeros_like(training), [])
    exposure = None if exposure is None else exposure[suited]
    run = candidate.try_out(training[suited], exposure, earlier[suited], options)
    places = (suited.cumsum(0) - 1).clamp_min(0)
    atoms = None if run.atoms is None else run.atoms[places]
    estimates = run.estimates[places] * suited.view(-1, 1, 1, 1)
    return Run(estimates, [run.fits[place] for place in places.tolist()], atoms)


@dataclass(frozen=True)
class Scale:
    """SPDA at one scale, starting from the built-in atoms and any of the user's."""

    settings: Settings
    atoms: Tensor | None
    rerun: bool

    @property
    def work(self) -> float:
        scale = self.settings
        return (scale.patch_size / scale.binning / scale.stride) ** 2 * scale.passes * (scale.rounds + 1)

    @property
    def promise(self) -> float:
        return _RERUN_PROMISE if self.rerun and self.settings.rounds and self.settings.stride > 1 else 1.0

    def suits(self, rates: Tensor) -> Tensor:
        most = self.settings.most_rate
        return (rates >= self.settings.least_rate) & (rates <= (torch.inf if most is None else most))

    def try_out(self, training: Tensor, exposure: Tensor | None, earlier: Tensor, options: Options) -> Run:
        start, size = None, self.settings.patch_size
        if self.atoms is not None:
            resampled = F.interpolate(self.atoms[:, None], (size, size), mode="bilinear", antialias=True)
            start = torch.cat([analytic_atoms(size, self.atoms), resampled[:, 0]])
        scale = replace(self.settings, phases=training.shape[1])
        return run_scale(training, exposure, scale, start, options, guide=earlier if scale.guided else None)

    def conclude(self, scene: Scene, trial: Run, shares: Tensor, options: Options) -> Run:
        """Average the folds or, to `rerun`, go on from their atoms and that average with all the photons."""
        estimates, fits = trial.estimates.mean(1, keepdim=True), list(trial.fits)
        images = (shares > _LEAST_RERUN_SHARE).nonzero()[:, 0]
        if not (self.rerun and self.settings.rounds and len(images)):
            options.advance(1)
            return Run(estimates, fits)
        assert trial.atoms is not None
        atoms = trial.atoms[0] if options.shared else trial.atoms[images]
        run = _rerun(scene.take(images), _denser(self.settings), atoms, estimates[images], options)
        estimates[images] = run.estimates
        for image, fit in zip(images.tolist(), run.fits, strict=True):
            fits[image] = fit
        return Run(estimates, fits)

    def follow(self, scene: Scene, atoms: Tensor | None, quick: bool) -> Run:
        # Patches overlap so much that a second phase matters only for the bins that it shifts.
        coding = replace(self.settings.coding_only(), phases=1 if quick and self.settings.binning == 1 else 2)
        run = run_scale(scene.background[:, None], scene.exposure, coding, atoms, Options())
        return Run(run.estimates.mean(1, keepdim=True), [])


def _denser(scale: Settings) -> Settings:
    """Return the settings of a rerun, for which the folds' atoms and estimate stand for much of the work."""
    scale = replace(scale, passes=1, rounds=max(1, scale.rounds - 1))
    if scale.stride == 1:
        return scale
    size = round(scale.group_size * _RERUN_GROUP_GROWTH)
    search = scale.search_size and max(scale.search_size, 2 * size)
    return replace(scale, stride=scale.stride // 2, group_size=size, search_size=search)


def _rerun(scene: Scene, settings: Settings, atoms: Tensor, guide: Tensor, options: Options) -> Run:
    """Run a scale on all the photons, grouping patches by the stack `guide`, and average its phases."""
    margin = _RERUN_MARGIN
    height, width = scene.counts.shape[1:]
    widen = partial(mirror, before=(margin, margin), shape=(height + 2 * margin, width + 2 * margin))
    exposure = None if scene.exposure is None else widen(scene.exposure)
    run = run_scale(widen(scene.background)[:, None], exposure, settings, atoms, options, guide=widen(guide))
    return Run(run.estimates[..., margin:-margin, margin:-margin].mean(1, keepdim=True), run.fits)


@dataclass(frozen=True)
class Blur:
    """A Gaussian blur: the counts themselves with a `sigma` of 0, and the flat image with None."""

    sigma: float | None
    work: float = 0.01
    promise: float = 1.0

    def suits(self, rates: Tensor) -> Tensor:
        return torch.ones_like(rates, dtype=torch.bool)

    def try_out(self, training: Tensor, exposure: Tensor | None, earlier: Tensor, options: Options) -> Run:
        counts, exposure = training.flatten(0, 1), for_each(exposure, training)
        rate = mean_rate(counts, exposure) if self.sigma is None else local_rate(counts, exposure, self.sigma)
        options.advance(1)
        return Run(rate.expand_as(counts).reshape(training.shape), [])

    def conclude(self, scene: Scene, trial: Run, shares: Tensor, options: Options) -> Run:
        options.advance(1)
        return Run(trial.estimates.mean(1, keepdim=True), [])

    def follow(self, scene: Scene, atoms: Tensor | None, quick: bool) -> Run:
        counts = scene.background[:, None]
        return self.try_out(counts, scene.exposure, counts, Options())
