"""Compact sources under a known PSF: points, close pairs of points, and small ellipses.

Deconvolution gathers the light of a star only slowly, and digs a ring around it. So stars are fitted to the
counts and set aside, as Gaussians are, and are put back into the sharpened background.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics.optics import Optics, core_width, distinct_kernels, reach_of
from ..._numerics.resampling import local_rate, total
from ..scene import Sources
from .drawing import draw_sources
from .field import Windows, sift
from .profiles import Model, Profiles
from .search import find_peaks, significance, surroundings
from .shapes import simplest_shapes
from .star_field import ITERATIONS, StarField
from .vetting import BEAD_PHOTONS

_LEAST_RADIUS, _MOST_RADIUS = 9, 48  # of a window; under a PSF that needs a larger one, no sources are fitted
_CORE_SHARE = 0.7  # of the PSF's light, which must lie well inside a window
_RIM_WIDTHS = 2.5  # of the PSF, by which a window reaches beyond that core
_SEARCH_CONTRAST = 1.2  # over its surroundings, for a place to be tried
_SECOND_CHANCE = 8.0  # peak / ground


def find_stars(counts: Tensor, exposure: Tensor | None, psf: Tensor) -> Sources | None:
    """Find the sources in `counts` [images, height, width], blurred by `psf` [images, rows, columns]."""
    exposure, zero = torch.ones_like(counts) if exposure is None else exposure, torch.zeros_like(counts)
    stars = Sources(zero, zero + 1, zero, zero.new_zeros(len(zero), dtype=torch.long), zero)
    for images, kernel in distinct_kernels(psf):
        if found := _find(counts[images].clamp_min(0).double(), exposure[images].double(), kernel):
            pairs = zip(stars, found, strict=True)
            stars = Sources(*(all_.index_copy(0, images, some.to(all_.dtype)) for all_, some in pairs))
    return stars if stars.number.any() else None


def _find(counts: Tensor, exposure: Tensor, psf: Tensor) -> Sources | None:
    """Find the sources of images that have one `psf` [rows, columns]."""
    radius = max(_LEAST_RADIUS, reach_of(psf, _CORE_SHARE) + math.ceil(_RIM_WIDTHS * core_width(psf)) + 2)
    if radius > _MOST_RADIUS:
        return None
    places, model = _candidates(counts, exposure, psf, torch.zeros_like(counts))
    if not len(places):
        return None
    points = StarField(counts, exposure, Profiles(psf, radius, most_spread=(radius / 2) ** 2), places, model)
    points.settle(ITERATIONS // 2, fit_spread=False)
    field = sift(points.with_sources(places, points.model).settle(ITERATIONS, fit_spread=True))
    places, model = (field.places, field.model) if field else (places[:0], model.take(slice(0)))
    if richer := _with_neighbours(places, model, points, psf):
        rest = richer.number[places[:, 0]] == 0
        field = points.with_sources(
            torch.cat([richer.places, places[rest]]), richer.model.join(model.take(rest))
        )
    return draw_sources(simplest_shapes(field, psf), psf) if field else None


def _with_neighbours(found: Tensor, model: Model, points: StarField, psf: Tensor) -> StarField | None:
    """Search again, since a source hides its fainter neighbours. Return the images that have more to try.

    Bright `points` that are not at the places `found` get a second chance: such a neighbour spoils their fit.
    """
    prominent = points.rate.amax((1, 2)) > _SECOND_CHANCE * points.ground.mean((1, 2))
    again = prominent & (total(points.rate).flatten() > BEAD_PHOTONS)
    again &= _far_from(found, points.places, 0, points.counts)
    places, model = torch.cat([found, points.places[again]]), model.join(points.model.take(again))
    if not len(places):
        return None
    field = points.with_sources(places, model)
    more, guesses = _candidates(
        field.counts, field.exposure, psf, field.windows.paste(field.rate) + field.wings()
    )
    new = _far_from(places, more, 2 * field.profiles.width + 1, field.counts) & (field.number[more[:, 0]] > 0)
    if not new.any():
        return None
    places, model = torch.cat([places, more[new]]), model.join(guesses.take(new))
    tried = torch.bincount(more[new, 0], minlength=len(field.counts))[places[:, 0]].nonzero()[:, 0]
    field = field.with_sources(places[tried], model.take(tried)).settle(ITERATIONS // 2, fit_spread=False)
    return sift(field.settle(ITERATIONS, fit_spread=True), established=tried < len(found))


def _far_from(others: Tensor, places: Tensor, distance: float, like: Tensor) -> Tensor:
    """Say which `places` [places, 3] in images `like` these have none of the `others` within `distance`."""
    marks = torch.zeros_like(like).index_put_(tuple(others.T), like.new_ones(()))
    steps = torch.arange(-int(distance), int(distance) + 1, device=like.device).square()
    near = Windows(places, like, int(distance)).cut(marks) * (steps[:, None] + steps <= distance**2)
    return near.sum((1, 2)) == 0


def _candidates(counts: Tensor, exposure: Tensor, psf: Tensor, known: Tensor) -> tuple[Tensor, Model]:
    """Return the pixels [candidates, 3] where a matched filter stands out, and first guesses for them.

    `known` is the rate of the sources that were found before. All are [images, height, width].
    """
    optics, width = Optics(psf, counts.shape), core_width(psf)
    area = 4 * math.pi * width**2  # the pixels over which the filter averages
    core, explained, caught = (
        optics.gather(each).clamp_min(0) for each in (counts, exposure * known, exposure)
    )
    around = local_rate(core - explained, caught, surroundings(width)).clamp_min(0)
    expected = explained + around * caught
    chosen = find_peaks(significance(core, expected, area, _SEARCH_CONTRAST), max(2, round(1.5 * width)))
    flux, ground = ((core - expected) * area / caught)[chosen], around[chosen] / 2 + 1e-3
    members, grounds = (F.pad(value.log()[:, None], (0, 2)) for value in (flux, ground))
    return chosen.nonzero(), Model(members[:, None], torch.zeros_like(grounds), grounds)
