"""Telling compact sources from noise, edges, lines and texture."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics.resampling import bin_sum, total
from .field import Field, deviance

BEAD_PHOTONS = 60
"""Fainter blobs side by side cannot be told from a noisy line."""

BLOB_CONTRAST = 1.8
"""The least ratio of a source's peak to what lies under it, unless it is known to be a point."""

_LEAST_GAIN = 20.0  # nats over a window without the source: more than 5 sigma for four parameters
_CELLS = 5  # a side of a window
_MOST_MISFIT, _MISFIT_SHARE = 24, 0.06  # nats over those cells, plus this share of the source's gain
_MOST_OVERLAP = 0.1  # the light of neighbours under a source, as a share of its own
_LOPSIDED_VARIANCES, _LOPSIDED_SHARE = 7, 0.15  # allowed for noise, and of the flux for an imperfect shape
_CROWD, _CROWD_REACH, _CROWD_CONTRAST = 10, 44, 10.0  # so many, within so many pixels, under this contrast


class Evidence:
    """The tests that every kind of source must pass. Measures and answers are [sources, 1, 1]."""

    def __init__(self, field: Field) -> None:
        self._field, counts, exposure = field, field.window_counts, field.window_exposure
        self._expected = exposure * (field.rate + field.others + field.ground)
        self.peak, self.photons = field.rate.amax((1, 2), keepdim=True), total(field.rate * exposure)
        # Without the source, its photons are spread as the ground is.
        without = field.others + field.ground * (1 + self.photons / total(field.ground * exposure))
        self.gain = deviance(counts, exposure * without) - deviance(counts, self._expected)

    def explains_its_window(self) -> Tensor:
        """Ask for a significant gain, and compare coarse sums, which show edges that pixels hide in noise."""
        side = -(-len(self._field.steps) // _CELLS)
        misfit = deviance(bin_sum(self._field.window_counts, side), bin_sum(self._expected, side))
        return (self.gain > _LEAST_GAIN) & (misfit < _MOST_MISFIT + _MISFIT_SHARE * self.gain)

    def stands_apart(self) -> Tensor:
        """Reject a row of like blobs, which is a line."""
        rate = self._field.rate
        return total(rate * self._field.others) < _MOST_OVERLAP * total(rate.square())

    def leaves_no_streak(self, y: Tensor, x: Tensor, variance: Tensor) -> Tensor:
        """Reject a blob whose light carries on in some direction, as the residual's second harmonic shows.

        `y` [sources, side, 1] and `x` [sources, 1, side] are measured from its centre.
        """
        field, squared = self._field, y.square() + x.square()
        ring = (squared < field.steps[-1] ** 2) / (squared + variance)
        harmonics = [ring * (x.square() - y.square()), ring * 2 * x * y]
        # The neighbours of a faint blob may be the rest of its line, so they count as unexplained.
        neighbours = field.window_exposure * field.others * (self.photons < BEAD_PHOTONS)
        residual = field.window_counts - self._expected + neighbours
        lopsided = sum(total(residual * harmonic).square() for harmonic in harmonics)
        noise = sum(total(self._expected * harmonic.square()) for harmonic in harmonics)
        return lopsided < _LOPSIDED_VARIANCES * noise + (_LOPSIDED_SHARE * self.photons).square()

    def is_uncrowded(self, level: Tensor) -> Tensor:
        """Reject one among many of low contrast to their `level`: that is texture, which patches learn."""
        faint, places = (self.peak < _CROWD_CONTRAST * level).flatten(), tuple(self._field.places.T)

        def within_reach(flags: Tensor) -> Tensor:
            marks = torch.zeros_like(self._field.counts, dtype=torch.long).index_put_(places, flags.long())
            for _ in range(2):
                sums = F.pad(marks, (_CROWD_REACH + 1, _CROWD_REACH)).cumsum(-1)
                marks = (sums[..., 2 * _CROWD_REACH + 1 :] - sums[..., : marks.shape[-1]]).mT
            return marks[places]

        return ~(faint & (within_reach(within_reach(faint) >= _CROWD) > 0)).view_as(self.peak)
