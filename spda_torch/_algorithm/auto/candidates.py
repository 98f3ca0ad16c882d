"""The estimates among which held-out photons choose. A new kind is a class here, and a line in `candidates`.

A stack is [images, copies, height, width], where the copies are the folds or a single one.
"""

from dataclasses import dataclass, replace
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

_RERUN_PASSES = 2  # the atoms are already learnt, so more gain nothing
_RERUN_GROUP_GROWTH = 5 / 3  # denser patches overlap more, and it takes more of them to fix a support
_RERUN_PROMISE = 2.0  # a rerun is better than the folds by which it was weighed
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

    def try_out(self, training: Tensor, exposure: Tensor | None, options: Options) -> Run:
        """Estimate each copy of the stack `training`."""

    def conclude(self, scene: Scene, trial: Run, shares: Tensor, options: Options) -> Run:
        """Return the estimate from all the photons, given the `trial` and the `shares` [images] it won."""

    def follow(self, scene: Scene, atoms: Tensor | None) -> Run:
        """Return the estimate from all the photons, learning nothing and using the `atoms` of a recipe."""


def candidates(settings: AutoSettings, atoms: Tensor | None) -> list[Candidate]:
    """List the candidates in the order of ``settings.labels``."""
    scales = [Scale(scale, atoms, settings.rerun) for scale in settings.scales]
    return [*scales, *(Blur(sigma) for sigma in settings.blurs), Blur(None)]


def try_where(
    suited: Tensor, candidate: Candidate, training: Tensor, exposure: Tensor | None, options: Options
) -> Run:
    """Try `candidate` on the `suited` images. The others get stand-ins, to be given no weight."""
    if suited.all():
        return candidate.try_out(training, exposure, options)
    if not suited.any():
        options.advance(1)
        return Run(torch.zeros_like(training), [])
    run = candidate.try_out(training[suited], None if exposure is None else exposure[suited], options)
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
        return _RERUN_PROMISE if self.rerun and self.settings.rounds else 1.0

    def suits(self, rates: Tensor) -> Tensor:
        most = self.settings.most_rate
        return (rates >= self.settings.least_rate) & (rates <= (torch.inf if most is None else most))

    def try_out(self, training: Tensor, exposure: Tensor | None, options: Options) -> Run:
        start, size = None, self.settings.patch_size
        if self.atoms is not None:
            resampled = F.interpolate(self.atoms[:, None], (size, size), mode="bilinear", antialias=True)
            start = torch.cat([analytic_atoms(size, self.atoms), resampled[:, 0]])
        return run_scale(training, exposure, replace(self.settings, phases=training.shape[1]), start, options)

    def conclude(self, scene: Scene, trial: Run, shares: Tensor, options: Options) -> Run:
        """Average the folds or, to `rerun`, go on learning from all their atoms, on denser patches."""
        estimates, fits, scale = trial.estimates.mean(1, keepdim=True), list(trial.fits), self.settings
        images = (shares > _LEAST_RERUN_SHARE).nonzero()[:, 0]
        if not (self.rerun and scale.rounds and len(images)):
            options.advance(1)
            return Run(estimates, fits)
        scale = replace(scale, passes=min(scale.passes, _RERUN_PASSES))
        if scale.stride > 1:
            size = round(scale.group_size * _RERUN_GROUP_GROWTH)
            search = scale.search_size and max(scale.search_size, 2 * size)
            scale = replace(scale, stride=scale.stride // 2, group_size=size, search_size=search)
        assert trial.atoms is not None
        part, atoms = scene.take(images), trial.atoms[0] if options.shared else trial.atoms[images]
        height, width = part.counts.shape[1:]
        margins, shape = (_RERUN_MARGIN,) * 2, (height + 2 * _RERUN_MARGIN, width + 2 * _RERUN_MARGIN)
        exposure = None if part.exposure is None else mirror(part.exposure, margins, shape)
        run = run_scale(mirror(part.background, margins, shape)[:, None], exposure, scale, atoms, options)
        inside = run.estimates[..., _RERUN_MARGIN:-_RERUN_MARGIN, _RERUN_MARGIN:-_RERUN_MARGIN]
        estimates[images] = inside.mean(1, keepdim=True)
        for image, fit in zip(images.tolist(), run.fits, strict=True):
            fits[image] = fit
        return Run(estimates, fits)

    def follow(self, scene: Scene, atoms: Tensor | None) -> Run:
        coding = replace(self.settings.coding_only(), phases=2)
        run = run_scale(scene.background[:, None], scene.exposure, coding, atoms, Options())
        return Run(run.estimates.mean(1, keepdim=True), [])


@dataclass(frozen=True)
class Blur:
    """A Gaussian blur: the counts themselves with a `sigma` of 0, and the flat image with None."""

    sigma: float | None
    work: float = 0.01
    promise: float = 1.0

    def suits(self, rates: Tensor) -> Tensor:
        return torch.ones_like(rates, dtype=torch.bool)

    def try_out(self, training: Tensor, exposure: Tensor | None, options: Options) -> Run:
        counts, exposure = training.flatten(0, 1), for_each(exposure, training)
        rate = mean_rate(counts, exposure) if self.sigma is None else local_rate(counts, exposure, self.sigma)
        options.advance(1)
        return Run(rate.expand_as(counts).reshape(training.shape), [])

    def conclude(self, scene: Scene, trial: Run, shares: Tensor, options: Options) -> Run:
        options.advance(1)
        return Run(trial.estimates.mean(1, keepdim=True), [])

    def follow(self, scene: Scene, atoms: Tensor | None) -> Run:
        return self.try_out(scene.background[:, None], scene.exposure, Options())
