"""Compact sources under a known PSF: points, close pairs of points, and small ellipses.

Deconvolution gathers the light of a star only slowly, and digs a ring around it. So stars are fitted to the
counts and set aside, as `auto.sources` does with Gaussians, and are put back into the sharpened background.
"""

import math
from itertools import islice

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics.resampling import bin_sum, blur, local_maximum, local_rate
from ..auto.sources import Sources, deviance, total
from .deconvolution import richardson_lucy
from .field import Field
from .optics import Optics, core_width, half_maximum_width, reach_of
from .plausibility import BEAD_PHOTONS, is_plausible
from .profiles import Model, Profiles, principal_axes

_RADII = (9, 48)  # the least and most that a window reaches; under a wider PSF no sources are fitted
_CORE_SHARE = 0.7  # of the PSF's light, which must lie well inside a window
_LEAST_DEVIATIONS = 3.5  # for a place to be tried
_SECOND_CHANCE = 8.0  # peak / ground
_RESOLVED_GAIN = 4.0  # nats of an ellipse over a point
_PAIR_GAIN = 12.0  # nats of a pair over a point
_PAIR_HANDICAP = 2.0  # nats by which a pair may trail an ellipse, which imitates a close one very well
_LEAST_GAP = 0.55  # of a pair, in full widths at half maximum
# Two points that are each shared among four pixels run together when this close, so they are drawn up to
# so much nearer to the centres of their pixels.
_TOUCHING, _NUDGE = 3.0, 0.25
_NEGLIGIBLE = 0.2  # a variance that a point does not take on, as its four pixels show as much
_POOR_FIT = 6.0  # standard deviations of the deviance
_ITERATIONS = 6
_RESHAPING_STEPS, _SKIRT = 24, 0.01  # the skirt is the share of the light from which a halo can grow


def find_stars(counts: Tensor, exposure: Tensor | None, psf: Tensor) -> Sources | None:
    """Find the sources in `counts` [images, height, width], blurred by `psf` [images, rows, columns]."""
    exposure = torch.ones_like(counts) if exposure is None else exposure
    found = [_find(c[None].clamp_min(0), e[None], p) for c, e, p in zip(counts, exposure, psf, strict=True)]
    if not any(found):
        return None
    zero = torch.zeros_like(counts[:1])
    nothing = Sources(zero, zero + 1, zero, zero.new_zeros(1, dtype=torch.long), zero)
    return Sources(*(torch.cat(field) for field in zip(*(one or nothing for one in found), strict=True)))


def spread_like_stars(counts: Tensor, psf: Tensor) -> Tensor:
    """Mark the pixels whose neighbours hold at least half of what those of a star's peak would.

    Under a narrow PSF, only that tells a star from a hot pixel.
    """
    beside_peak = (_around(psf) / psf).flatten(1).gather(1, psf.flatten(1).argmax(1, keepdim=True))
    return _around(counts) + 2 >= beside_peak[..., None] * counts / 2


def _around(images: Tensor) -> Tensor:
    return F.avg_pool2d(F.pad(images[:, None], (1, 1, 1, 1)), 3, 1, divisor_override=1)[:, 0] - images


def reshape_stars(stars: Sources, blurred: Tensor, ground: Tensor, exposure: Tensor, psf: Tensor) -> Tensor:
    """Return one image's unblurred `stars`, with those that have an aperture made to fit `blurred`.

    A source need not be an ellipse, nor the PSF quite right. Only the sources' own light is moved, so no
    ring is dug into the `ground`. All are [height, width].
    """
    poor = (stars.unblurred * (stars.aperture > 0)).double()
    if not poor.any():
        return stars.unblurred
    optics, width = Optics(psf, poor.shape), core_width(psf)
    start = torch.lerp(poor, blur(poor[None], 2 * width)[0], _SKIRT)
    known = ground + stars.rate - optics.blur(poor)
    scenes = richardson_lucy(blurred.double(), exposure > 0, optics, start, known, smoothing=width / 2)
    reshaped = next(islice(scenes, _RESHAPING_STEPS - 1, None))
    return stars.unblurred * (stars.aperture == 0) + reshaped.to(blurred.dtype)


def _find(counts: Tensor, exposure: Tensor, psf: Tensor) -> Sources | None:
    """Find the sources of one image [1, height, width]."""
    width = core_width(psf)
    radius = max(_RADII[0], reach_of(psf, _CORE_SHARE) + math.ceil(2.5 * width) + 2)
    if radius > _RADII[1]:
        return None
    counts64, exposure64 = counts.double(), exposure.double()
    profiles = Profiles(psf, radius, most_spread=(radius / 2) ** 2)
    places, model = _candidates(counts64, exposure64, psf, torch.zeros_like(counts64))
    if not len(places):
        return None
    tried = Field(counts64, exposure64, profiles, places, model)
    tried.settle(False, _ITERATIONS // 2)
    field = _sift(tried.moved(tried.places, tried.model))
    field = _with_neighbours(field, tried, psf) or field
    if field is None:
        return None
    sources = _describe(*_simplest(field, psf), psf)
    return Sources(*(part.to(counts.dtype) if part.is_floating_point() else part for part in sources))


def _with_neighbours(found: Field | None, tried: Field, psf: Tensor) -> Field | None:
    """Search again, since a source hides its fainter neighbours until it has been fitted.

    Bright points that were `tried` and not `found` get a second chance: such a neighbour spoils their fit.
    """
    peak = tried.rate.amax((1, 2))
    again = (peak > _SECOND_CHANCE * tried.ground.mean((1, 2))) & (total(tried.rate).flatten() > BEAD_PHOTONS)
    if found is not None:
        again &= _apart(tried.places, found.places, 0)
    places, model = tried.places[again], tried.model.take(again)
    if found is not None:
        places, model = torch.cat([found.places, places]), found.model.join(model)
    if not len(places):
        return None
    field = tried.moved(places, model)
    more, guesses = _candidates(
        field.counts, field.exposure, psf, field.windows.paste(field.rate) + field.wings()
    )
    new = _apart(more, places, 2 * field.profiles.width + 1)
    if not new.any():
        return None
    field = field.moved(torch.cat([places, more[new]]), model.join(guesses.take(new)))
    field.settle(False, _ITERATIONS // 2)
    return _sift(field, 0 if found is None else len(found.places))


def _apart(places: Tensor, others: Tensor, distance: float) -> Tensor:
    """Say which `places` [places, 3] are further than `distance` from all the `others`."""
    return ((places[:, None] - others).square().sum(2) > distance**2).all(1)


def _candidates(counts: Tensor, exposure: Tensor, psf: Tensor, known: Tensor) -> tuple[Tensor, Model]:
    """Return the pixels [candidates, 3] where a matched filter stands out, and first guesses for them."""
    optics, width = Optics(psf, counts.shape), core_width(psf)
    area = 4 * math.pi * width**2
    sums = optics.gather(torch.stack([counts, exposure * known, exposure])).clamp_min(0)
    core, explained, seen = sums.unbind()
    around = local_rate(core - explained, seen, 2 * width + 1.5).clamp_min(0)
    expected = explained + around * seen
    score = 2 * ((core * area + 0.375).sqrt() - (expected * area + 0.375).sqrt()) * (core > 1.2 * expected)
    score = score + 1e-9 * torch.arange(score.numel(), device=score.device).view_as(score)  # breaks ties
    highest = score == local_maximum(score, max(2, round(1.5 * width)))
    chosen = highest & (score > _LEAST_DEVIATIONS)
    flux, ground = ((core - expected) * area / seen)[chosen], around[chosen] / 2 + 1e-3
    members, grounds = (F.pad(value.log()[:, None], (0, 2)) for value in (flux, ground))
    return chosen.nonzero(), Model(members[:, None], torch.zeros_like(grounds), grounds)


def _sift(field: Field, established: int = 0) -> Field | None:
    """Fit ellipses, and drop the implausible ones. The first few, which are `established`, go last."""
    field.settle(True, _ITERATIONS)
    # A rejected candidate may have hidden the edge or line on which another lies, so fit again without it.
    while not (accepted := is_plausible(field)).all():
        if not accepted.any():
            return None
        if not accepted[established:].all():
            accepted[:established] = True
        established = int(accepted[:established].sum())
        field = field.moved(field.places[accepted], field.model.take(accepted))
        field.settle(True, _ITERATIONS // 2)
    return field


def _simplest(field: Field, psf: Tensor) -> tuple[Field, Model]:
    """Replace each ellipse by a point, or else by a pair, if that explains the counts as well.

    Also returns the model to draw in the scene, where a faint point is as wide as it could be unnoticed.
    """
    ellipse = field.model
    larger, _, angle = principal_axes(ellipse.spread)
    half = (larger + 0.1).sqrt()[:, None] * torch.stack([0 * angle, angle.cos(), angle.sin()], 1)
    halves = ellipse.members + torch.stack([half, -half], 1) - half.new_tensor([math.log(2), 0, 0])
    point = ellipse._replace(spread=torch.zeros_like(ellipse.spread))
    pair = point._replace(members=halves)
    for _ in range(_ITERATIONS):
        point = field.improve(point, False)
    for _ in range(2 * _ITERATIONS):
        pair = field.improve(pair, False)
    as_ellipse, as_point, as_pair = (field.misfit(model) for model in (ellipse, point, pair))
    gap = (pair.members[:, 0, 1:] - pair.members[:, 1, 1:]).norm(dim=1)
    split = (as_pair < as_point - _PAIR_GAIN) & (as_pair < as_ellipse + _PAIR_HANDICAP)
    # A PSF that is a little too round would make a very close pair of every bright star.
    split &= gap > max(_LEAST_GAP * half_maximum_width(psf), 1.2)
    single = ~split & (as_point < as_ellipse + _RESOLVED_GAIN)
    model = point.take(single).join(ellipse.take(~split & ~single))
    for member in pair.members.split(1, 1):
        model = model.join(pair._replace(members=member).take(split))
    field = field.moved(
        torch.cat([field.places[kind] for kind in (single, ~split & ~single, split, split)]), model
    )
    field.settle(False, 2)
    doubt = field.spread_error()
    doubt[int(single.sum()) :] = 0
    doubt = doubt.clamp_max(field.profiles.width**2) * (doubt > _NEGLIGIBLE)
    members, close = (
        field.model.members.clone(),
        F.pad((gap < _TOUCHING)[split].repeat(2), (int((~split).sum()), 0)),
    )
    offsets = members[..., 1:] - members[..., 1:].round()
    members[..., 1:] -= offsets.clamp(-_NUDGE, _NUDGE) * close[:, None, None]
    centres = field.places[:, None, 1:]  # a source just beyond a border is drawn on it
    members[..., 1:] = members[..., 1:].clamp(
        -centres, centres.new_tensor(field.counts.shape[1:]) - 1 - centres
    )
    return field, Model(
        members, field.model.spread + F.pad(doubt[:, None].expand(-1, 2), (0, 1)), model.ground
    )


def _describe(field: Field, drawn: Model, psf: Tensor) -> Sources:
    """Draw the sources, with the wings of the PSF that reach beyond their windows."""
    windows, steps, model, exposure = field.windows, field.profiles.steps, field.model, field.exposure
    stamps = field.profiles.unblurred(drawn)
    # Near a border, a source is given the flux that predicts its photons there.
    seen = windows.cut(Optics(psf - field.profiles.wings, exposure.shape).gather(exposure))
    stamps = stamps * total(field.rate * field.exposed) / total(stamps * seen).clamp_min(1e-12)
    rate, unblurred, odds = (windows.paste(w) for w in (field.rate, stamps, field.rate / field.ground))
    if (wings := field.wings()).any():
        rate = rate + wings
        ground = local_rate(field.counts / (1 + odds) - exposure * wings, exposure, len(steps) / 4)
        odds = odds + wings / torch.maximum(ground, 0.05 * wings + 1e-9)
    extent = 4 * (field.profiles.width**2 + principal_axes(model.spread)[0]).sqrt() + 2
    distance = torch.hypot(steps[:, None], steps)
    aperture = (extent.clamp_max(len(steps) / 2)[:, None, None] - distance).div(2).clamp(0, 1)
    # Only sources that their profile fails get an aperture, in which the counts correct them.
    expected = field.exposed * (field.rate + field.others + field.ground)
    *cells, inside = (bin_sum(image * (aperture > 0), 2) for image in (field.seen, expected, field.exposed))
    usual = total((inside > 0).to(rate.dtype)) / 2
    aperture = aperture * (deviance(*cells) > usual + _POOR_FIT * usual.sqrt())
    number = field.places.new_tensor([len(field.places)])
    return Sources(rate, 1 / (1 + odds), windows.paste(aperture).clamp_max(1), number, unblurred)
