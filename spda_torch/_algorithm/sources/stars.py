"""Compact sources under a known PSF: points, close pairs of points, and small ellipses.

Deconvolution gathers the light of a star only slowly, and digs a ring around it. So stars are fitted to the
counts and set aside, as Gaussians are, and are put back into the sharpened background.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics.optics import Optics, core_width, reach_of
from ..._numerics.resampling import local_maximum, local_rate, total
from ..scene import Sources
from .drawing import draw_sources
from .field import Field
from .profiles import Model, Profiles
from .shapes import ITERATIONS, simplest_shapes
from .vetting import BEAD_PHOTONS, is_plausible

_LEAST_RADIUS, _MOST_RADIUS = 9, 48  # of a window; under a PSF that needs a larger one, no sources are fitted
_CORE_SHARE = 0.7  # of the PSF's light, which must lie well inside a window
_RIM_WIDTHS = 2.5  # of the PSF, by which a window reaches beyond that core
_LEAST_DEVIATIONS, _LEAST_CONTRAST = 3.5, 1.2  # over its surroundings, for a place to be tried
_SECOND_CHANCE = 8.0  # peak / ground


def find_stars(counts: Tensor, exposure: Tensor | None, psf: Tensor) -> Sources | None:
    """Find the sources in `counts` [images, height, width], blurred by `psf` [images, rows, columns]."""
    exposure = torch.ones_like(counts) if exposure is None else exposure
    images = zip(counts.clamp_min(0)[:, None], exposure[:, None], psf, strict=True)
    found = [_find(*image) for image in images]
    if not any(found):
        return None
    zero = torch.zeros_like(counts[:1])
    nothing = Sources(zero, zero + 1, zero, zero.new_zeros(1, dtype=torch.long), zero)
    return Sources(*(torch.cat(field) for field in zip(*(one or nothing for one in found), strict=True)))


def _find(counts: Tensor, exposure: Tensor, psf: Tensor) -> Sources | None:
    """Find the sources of one image [1, height, width]."""
    radius = max(_LEAST_RADIUS, reach_of(psf, _CORE_SHARE) + math.ceil(_RIM_WIDTHS * core_width(psf)) + 2)
    if radius > _MOST_RADIUS:
        return None
    dtype, counts, exposure = counts.dtype, counts.double(), exposure.double()
    places, model = _candidates(counts, exposure, psf, torch.zeros_like(counts))
    if not len(places):
        return None
    points = Field(counts, exposure, Profiles(psf, radius, most_spread=(radius / 2) ** 2), places, model)
    points.settle(ITERATIONS // 2, fit_spread=False)
    field = _sift(points.with_sources(points.places, points.model))
    field = _with_neighbours(field, points, psf) or field
    if field is None:
        return None
    sources = draw_sources(simplest_shapes(field, psf), psf)
    return Sources(*(part.to(dtype) if part.is_floating_point() else part for part in sources))


def _with_neighbours(found: Field | None, points: Field, psf: Tensor) -> Field | None:
    """Search again, since a source hides its fainter neighbours until it has been fitted.

    Bright `points` that are not among those `found` get a second chance: such a neighbour spoils their fit.
    """
    prominent = points.rate.amax((1, 2)) > _SECOND_CHANCE * points.ground.mean((1, 2))
    again = prominent & (total(points.rate).flatten() > BEAD_PHOTONS)
    if found is not None:
        again &= _apart(points.places, found.places, 0)
    places, model = points.places[again], points.model.take(again)
    if found is not None:
        places, model = torch.cat([found.places, places]), found.model.join(model)
    if not len(places):
        return None
    field = points.with_sources(places, model)
    known = field.windows.paste(field.rate) + field.wings()
    more, guesses = _candidates(field.counts, field.exposure, psf, known)
    new = _apart(more, places, 2 * field.profiles.width + 1)
    if not new.any():
        return None
    field = field.with_sources(torch.cat([places, more[new]]), model.join(guesses.take(new)))
    field.settle(ITERATIONS // 2, fit_spread=False)
    return _sift(field, established=0 if found is None else len(found.places))


def _apart(places: Tensor, others: Tensor, distance: float) -> Tensor:
    """Say which `places` [places, 3] are further than `distance` from all the `others`."""
    return ((places[:, None] - others).square().sum(2) > distance**2).all(1)


def _candidates(counts: Tensor, exposure: Tensor, psf: Tensor, known: Tensor) -> tuple[Tensor, Model]:
    """Return the pixels [candidates, 3] where a matched filter stands out, and first guesses for them.

    `known` is the rate of the sources that were found before. All are [1, height, width].
    """
    optics, width = Optics(psf, counts.shape), core_width(psf)
    area = 4 * math.pi * width**2  # the pixels over which the filter averages
    sums = optics.gather(torch.stack([counts, exposure * known, exposure])).clamp_min(0)
    core, explained, caught = sums.unbind()
    around = local_rate(core - explained, caught, 2 * width + 1.5).clamp_min(0)
    expected = explained + around * caught
    deviations = _anscombe(core * area) - _anscombe(expected * area)
    score = deviations * (core > _LEAST_CONTRAST * expected)
    score = score + 1e-9 * torch.arange(score.numel(), device=score.device).view_as(score)  # breaks ties
    highest = score == local_maximum(score, max(2, round(1.5 * width)))
    chosen = highest & (score > _LEAST_DEVIATIONS)
    flux, ground = ((core - expected) * area / caught)[chosen], around[chosen] / 2 + 1e-3
    members, grounds = (F.pad(value.log()[:, None], (0, 2)) for value in (flux, ground))
    return chosen.nonzero(), Model(members[:, None], torch.zeros_like(grounds), grounds)


def _anscombe(photons: Tensor) -> Tensor:
    return 2 * (photons + 3 / 8).sqrt()


def _sift(field: Field, established: int = 0) -> Field | None:
    """Fit ellipses, and drop the implausible ones. The first `established` are the last to be dropped."""
    field.settle(ITERATIONS, fit_spread=True)
    # A rejected candidate may have hidden the edge or line on which another lies, so fit again without it.
    while not (accepted := is_plausible(field)).all():
        if not accepted.any():
            return None
        if not accepted[established:].all():
            accepted[:established] = True
        established = int(accepted[:established].sum())
        field = field.with_sources(field.places[accepted], field.model.take(accepted))
        field.settle(ITERATIONS // 2, fit_spread=True)
    return field
