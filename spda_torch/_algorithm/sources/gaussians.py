"""Compact sources of unknown width, fitted as Gaussians on level ground."""

import math

import torch
from torch import Tensor

from ..._numerics.chunks import chunks, joined
from ..._numerics.resampling import blur, local_rate, total
from ..scene import Sources
from .field import Field, deviance, sift
from .search import find_peaks, significance, surroundings
from .vetting import BLOB_CONTRAST, Evidence

_RADIUS = 9  # of the window in which a source is fitted
_WIDTHS = (0.35, 2.8)  # the standard deviations, in pixels, that count as compact
_SEARCH_WIDTHS, _SEARCH_CONTRAST = (0.8, 1.8), 1.3  # pixels, and the least over a peak's surroundings
_ITERATIONS = 24
_LEAST_GAIN_OVER_LINES = 3.0  # nats; a chance cluster on a faint ridge passes every other test
_ANGLES, _LINE_PARTS, _LINE_ITERATIONS = 12, 5, 12
_EDGE_OFFSET, _EDGE_WIDTH = 3.0, 1.5  # pixels; the source lies this far on the bright side of an edge


def find_sources(counts: Tensor, exposure: Tensor | None) -> Sources | None:
    """Find significant Gaussians on locally flat backgrounds in `counts` [images, height, width]."""
    counts, scores = counts.clamp_min(0), torch.zeros_like(counts)
    for sigma in _SEARCH_WIDTHS:
        core, around = (local_rate(counts, exposure, width) for width in (sigma, surroundings(sigma)))
        area = 4 * math.pi * sigma**2 * (1 if exposure is None else blur(exposure, sigma))
        scores = torch.maximum(scores, significance(core, around, area, _SEARCH_CONTRAST))
    if not len(places := find_peaks(scores, 2).nonzero()):
        return None
    field = sift(_Gaussians(counts, torch.ones_like(counts) if exposure is None else exposure, places))
    return field.draw() if field else None


class _Gaussians(Field):
    """All are fitted together by expectation-maximisation, each on a level [sources, 1, 1] of its own."""

    def __init__(self, counts: Tensor, exposure: Tensor, places: Tensor) -> None:
        super().__init__(counts, exposure, places, _RADIUS)
        counted, exposed, y, x = self.window_counts, self.window_exposure, self.steps[:, None], self.steps
        area, missing = total(exposed).clamp_min(1e-6), exposed == 0
        self.ground = (0.5 * total(counted) + 0.1) / area
        row = column = torch.zeros_like(area)
        width, flux = torch.full_like(area, 1.2), 0.5 * total(counted)
        for _ in range(_ITERATIONS):
            squared = (y - row).square() + (x - column).square()
            shape = torch.exp((squared / (-2 * width.square())).clamp_min(-40))
            shape = shape / total(shape)
            cover = total(shape * exposed)
            self._set_rate(shape * flux / cover.clamp_min(1e-3))
            ratio = counted / (self.rate + self.others + self.ground)
            # Pixels that are missing, or outside the image, are taken to hold what the model expects.
            own = self.rate * (ratio + cover * missing)
            flux, weight = total(self.rate * ratio), total(own).clamp_min(1e-6)
            row, column = ((total(own * axis) / weight).clamp(-2, 2) for axis in (y, x))
            width = (total(own * squared) / (2 * weight)).sqrt().clamp(_WIDTHS[0], 2 * _WIDTHS[1])
            self.ground = (total(self.ground * ratio) + 0.1) / area
        self._width, self._y, self._x = width, y - row, x - column

    def refitted(self, kept: Tensor, disturbed: Tensor) -> "_Gaussians":
        return _Gaussians(self.counts, self.exposure, self.places[kept])

    def vet(self) -> Tensor:
        evidence = Evidence(self)
        accepted = (
            evidence.explains_its_window()
            & (evidence.peak > BLOB_CONTRAST * self.ground)
            & (self._width < _WIDTHS[1])
            & evidence.stands_apart()
            & evidence.leaves_no_streak(self._y, self._x, self._width.square())
            & evidence.is_uncrowded(self.ground)
        ).flatten()
        if not accepted.all():  # the dearest test comes last, when few are left
            return accepted
        parts = chunks(len(self.places), _LINE_PARTS * _ANGLES * self.rate[0].numel())
        return joined([self._beat_lines(part) for part in parts])

    def draw(self) -> Sources:
        extent = torch.clamp(4 * self._width + 2, max=_RADIUS + 0.5)
        aperture = self.windows.paste((extent - torch.hypot(self._y, self._x)).div(2).clamp(0, 1))
        rate, odds = self.windows.paste(self.rate), self.windows.paste(self.rate / self.ground)
        return Sources(rate, 1 / (1 + odds), aperture.clamp_max(1), self.number, rate)

    def _beat_lines(self, part: slice) -> Tensor:
        """Say which fits explain their windows better than any straight ridge or edge through them."""
        counted, exposed, width = self.window_counts[part], self.window_exposure[part], self._width[part]
        steps = torch.arange(_ANGLES, device=counted.device, dtype=counted.dtype)
        angles = steps.view(-1, 1, 1, 1) * math.pi / _ANGLES
        across = angles.cos() * self._x[part] + angles.sin() * self._y[part]
        ridges = [torch.exp((-0.5 * (across / (k * width)).square()).clamp_min(-40)) for k in (1, 2)]
        edges = [torch.sigmoid((_EDGE_OFFSET + side * across) / _EDGE_WIDTH) for side in (-1, 1)]
        shapes = torch.stack([*ridges, *edges, torch.ones_like(across)]) * exposed
        shapes = shapes / total(shapes).clamp_min(1e-12)
        parts, others = shapes * total(counted) / len(shapes), exposed * self.others[part] + 1e-9
        for _ in range(_LINE_ITERATIONS):  # of expectation-maximisation, on the photons of each part
            parts = parts * total(shapes * (counted / (parts.sum(0) + others)))
        as_source = deviance(counted, others + exposed * (self.rate[part] + self.ground[part]))
        gain = deviance(counted, parts.sum(0) + others).amin(0) - as_source
        # In a corner, a line may be as short as a source.
        cornered = total((exposed > 0).to(counted.dtype)) < exposed[0].numel() / 2
        return ((gain > _LEAST_GAIN_OVER_LINES) | cornered).flatten()
