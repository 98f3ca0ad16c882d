"""Compact sources, fitted as Gaussians."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics.chunks import accumulate
from ..._numerics.resampling import bin_sum, blur, deviations, local_rate, total
from ..scene import Sources

_RADIUS = 9  # of the window in which a source is fitted
_WIDTHS = (0.35, 2.8)  # the standard deviations, in pixels, that count as compact
_LEAST_GAIN = 20.0  # nats over a flat window: more than 5 sigma for four parameters
_LEAST_GAIN_OVER_LINES = 3.0  # nats; a chance cluster on a faint ridge passes every other test
_ANGLES, _LINE_ITERATIONS = 12, 12
_EDGE_OFFSET, _EDGE_WIDTH = 3.0, 1.5  # pixels; the source lies this far on the bright side of an edge
_LEAST_CONTRAST = 1.8  # of the source's peak to its background
_CROWD, _CROWD_REACH, _CROWD_CONTRAST = 10, 44, 10.0  # so many, within so many pixels, under this contrast
_BEAD_PHOTONS = 60  # fainter blobs side by side cannot be told from a noisy line
_ITERATIONS = 24
_SEARCH_WIDTHS = (0.8, 1.8)  # pixels
_CANDIDATE_DEVIATIONS, _CANDIDATE_CONTRAST = 3.5, 1.3  # over its surroundings, for a peak to be fitted
_CELL = 4  # a side; sums of so many pixels show edges and texture that single pixels hide in their noise
_MISFIT, _MISFIT_SHARE = 24.0, 0.06  # nats that those sums may leave unexplained, and this share of the gain
_MOST_OVERLAP = 0.1  # with other sources, as a share of its own energy
_LOPSIDED_VARIANCES, _LOPSIDED_SHARE = 7.0, 0.15  # allowed to the light around it; the share is of its flux


class Windows:
    """Square windows around the pixels `places` [sources, 3] of images shaped as `like`."""

    def __init__(self, places: Tensor, like: Tensor, radius: int = _RADIUS) -> None:
        self._like = like
        _, height, width = like.shape
        steps = torch.arange(-radius, radius + 1, device=like.device)
        rows, columns = places[:, 1, None, None] + steps[:, None], places[:, 2, None, None] + steps
        self._inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        self._pixels = ((places[:, 0, None, None] * height + rows) * width + columns) * self._inside

    def cut(self, images: Tensor) -> Tensor:
        return images.flatten()[self._pixels] * self._inside

    def paste(self, windows: Tensor) -> Tensor:
        sums = self._like.new_zeros(self._like.numel())
        accumulate(sums, self._pixels.flatten(), (windows * self._inside).flatten())
        return sums.view_as(self._like)


class _Gaussians(NamedTuple):
    """Tensors [sources, side, side], or [sources, 1, 1]."""

    rate: Tensor
    others: Tensor  # the rate of the other sources
    background: Tensor
    width: Tensor
    y: Tensor  # from the centre, [sources, side, 1]
    x: Tensor  # [sources, 1, side]

    @property
    def distance(self) -> Tensor:
        return (self.y.square() + self.x.square()).sqrt()

    @property
    def peak(self) -> Tensor:
        return self.rate.amax((1, 2), keepdim=True)


def find_sources(counts: Tensor, exposure: Tensor | None) -> Sources | None:
    """Find significant Gaussians on locally flat backgrounds in `counts` [images, height, width]."""
    counts = counts.clamp_min(0)
    places = _candidates(counts, exposure)
    exposure = torch.ones_like(counts) if exposure is None else exposure
    # A rejected candidate may have hidden the edge or line on which another lies, so fit again without it.
    while True:
        if not len(places):
            return None
        windows = Windows(places, counts)
        counted, exposed = windows.cut(counts), windows.cut(exposure)
        fit = _fit(windows, counted, exposed)
        accepted = _plausible(fit, counted, exposed) & ~crowded(fit.peak, fit.background, places, counts)
        if accepted.all():  # the dearest test comes last, when few are left
            accepted = _beat_lines(fit, counted, exposed)
        if accepted.all():
            break
        places = places[accepted]
    aperture = (torch.clamp(4 * fit.width + 2, max=_RADIUS + 0.5) - fit.distance).div(2).clamp(0, 1)
    rate = windows.paste(fit.rate)
    return Sources(
        rate,
        1 / (1 + windows.paste(fit.rate / fit.background)),
        windows.paste(aperture).clamp_max(1),
        torch.bincount(places[:, 0], minlength=len(counts)),
        rate,
    )


def _candidates(counts: Tensor, exposure: Tensor | None) -> Tensor:
    """Return the pixels [candidates, 3] that stand out from their surroundings at some width."""
    score = torch.zeros_like(counts)
    for sigma in _SEARCH_WIDTHS:
        core, around = local_rate(counts, exposure, sigma), local_rate(counts, exposure, 2 * sigma + 1.5)
        area = 4 * math.pi * sigma**2 * (1 if exposure is None else blur(exposure, sigma))
        excess = deviations(core, around, area)
        score = torch.maximum(score, excess * (core > _CANDIDATE_CONTRAST * around))
    highest, place = F.max_pool2d(score[:, None], 5, stride=1, padding=2, return_indices=True)
    own = torch.arange(score[0].numel(), device=score.device).view_as(score[0])
    return ((place[:, 0] == own) & (highest[:, 0] > _CANDIDATE_DEVIATIONS)).nonzero()


def _fit(windows: Windows, counted: Tensor, exposed: Tensor) -> _Gaussians:
    """Fit all sources together by expectation-maximisation, each on a level of its own."""
    x = torch.arange(-_RADIUS, _RADIUS + 1, device=counted.device, dtype=counted.dtype)
    y, area = x[:, None], total(exposed).clamp_min(1e-6)
    background = (0.5 * total(counted) + 0.1) / area
    row = column = torch.zeros_like(background)
    missing = exposed == 0
    width, flux = torch.full_like(background, 1.2), 0.5 * total(counted)
    for _ in range(_ITERATIONS):
        squared = (y - row).square() + (x - column).square()
        shape = torch.exp((squared / (-2 * width.square())).clamp_min(-40))
        shape = shape / total(shape)
        cover = total(shape * exposed)
        rate = shape * flux / cover.clamp_min(1e-3)
        others = (windows.cut(windows.paste(rate)) - rate).clamp_min(0)
        ratio = counted / (rate + others + background)
        # Pixels that are missing, or outside the image, are taken to hold what the model expects.
        own = rate * (ratio + cover * missing)
        flux, weight = total(rate * ratio), total(own).clamp_min(1e-6)
        row, column = ((total(own * axis) / weight).clamp(-2, 2) for axis in (y, x))
        width = (total(own * squared) / (2 * weight)).sqrt().clamp(_WIDTHS[0], 2 * _WIDTHS[1])
        background = (total(background * ratio) + 0.1) / area
    return _Gaussians(rate, others, background, width, y - row, x - column)


def _plausible(fit: _Gaussians, counted: Tensor, exposed: Tensor) -> Tensor:
    """Say which fits [sources] are compact and significant, and leave little unexplained around them."""
    expected = exposed * (fit.rate + fit.others + fit.background)
    without = exposed * (fit.others + fit.background + total(fit.rate * exposed) / total(exposed))
    gain = deviance(counted, without) - deviance(counted, expected)
    cells = [bin_sum(image, _CELL) for image in (counted, expected)]
    plausible = (gain > _LEAST_GAIN) & (deviance(*cells) < _MISFIT + _MISFIT_SHARE * gain)
    plausible &= (fit.peak > _LEAST_CONTRAST * fit.background) & (fit.width < _WIDTHS[1])
    # A row of blobs is a line, and so is a blob whose light carries on in some direction.
    plausible &= total(fit.rate * fit.others) < _MOST_OVERLAP * total(fit.rate.square())
    ring = (fit.distance < _RADIUS) / (fit.distance.square() + fit.width.square())
    harmonics = [ring * (fit.x.square() - fit.y.square()), ring * 2 * fit.x * fit.y]
    flux = total(fit.rate * exposed)
    residual = counted - expected + exposed * fit.others * (flux < _BEAD_PHOTONS)
    lopsided = sum(total(residual * harmonic).square() for harmonic in harmonics)
    noise = sum(total(expected * harmonic.square()) for harmonic in harmonics)
    plausible &= lopsided < _LOPSIDED_VARIANCES * noise + (_LOPSIDED_SHARE * flux).square()
    return plausible.flatten()


def _beat_lines(fit: _Gaussians, counted: Tensor, exposed: Tensor) -> Tensor:
    """Say which fits [sources] explain their windows better than any straight ridge or edge through them."""
    steps = torch.arange(_ANGLES, device=counted.device, dtype=counted.dtype)
    angles = steps.view(-1, 1, 1, 1) * math.pi / _ANGLES
    across = angles.cos() * fit.x + angles.sin() * fit.y
    ridges = [torch.exp((-0.5 * (across / (k * fit.width)).square()).clamp_min(-40)) for k in (1, 2)]
    edges = [torch.sigmoid((_EDGE_OFFSET + side * across) / _EDGE_WIDTH) for side in (-1, 1)]
    shapes = torch.stack([*ridges, *edges, torch.ones_like(across)]) * exposed
    shapes = shapes / total(shapes).clamp_min(1e-12)
    parts, others = shapes * total(counted) / len(shapes), exposed * fit.others + 1e-9
    for _ in range(_LINE_ITERATIONS):  # of expectation-maximisation, on the photons of each part
        parts = parts * total(shapes * (counted / (parts.sum(0) + others)))
    as_source = deviance(counted, others + exposed * (fit.rate + fit.background))
    gain = deviance(counted, parts.sum(0) + others).amin(0) - as_source
    cornered = total((exposed > 0).to(counted.dtype)) < exposed[0].numel() / 2  # there a line may be as short
    return ((gain > _LEAST_GAIN_OVER_LINES) | cornered).flatten()


def crowded(peak: Tensor, background: Tensor, places: Tensor, like: Tensor) -> Tensor:
    """Say which fits [sources] are among many of low contrast: that is texture, which patches learn well."""
    faint = (peak < _CROWD_CONTRAST * background).flatten()

    def within_reach(flags: Tensor) -> Tensor:
        marks = torch.zeros_like(like).index_put_(tuple(places.T), flags.to(like.dtype))
        for axis, padding in ((1, (0, 0, _CROWD_REACH, _CROWD_REACH)), (2, (_CROWD_REACH, _CROWD_REACH))):
            marks = F.pad(marks, padding).unfold(axis, 2 * _CROWD_REACH + 1, 1).sum(-1)
        return marks[tuple(places.T)]

    return faint & (within_reach(within_reach(faint) >= _CROWD) > 0)


def deviance(counted: Tensor, expected: Tensor) -> Tensor:
    """Return how far the log-likelihood of each window falls short of a perfect fit, in nats."""
    return total(torch.xlogy(counted, counted / expected.clamp_min(1e-12)) - counted + expected)
