"""Telling compact sources from noise, edges, lines and texture."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._numerics.resampling import bin_sum, total
from .field import Field
from .gaussians import Windows, crowded, deviance
from .profiles import principal_axes

BEAD_PHOTONS = 60
"""Fainter blobs side by side cannot be told from a noisy line."""

_LEAST_GAIN = 20.0  # nats over a window without the source: more than 5 sigma
_CELLS = 5  # a side of a window
_MOST_MISFIT, _MISFIT_SHARE = 24, 0.06  # nats over those cells, plus this share of the source's gain
_LEAST_OBSERVED = 0.25  # of a source's light
_WINDOW_DEVIATIONS = 7  # a window's side must hold so many standard deviations of its source
_POINT_CONTRAST, _ELLIPSE_CONTRAST = 1.0, 1.8  # the least, of the blurred peak to what lies under it
_MOST_OVERLAP = 0.1  # the light of neighbours under a source, as a share of its own
_OUTSHINES = 4  # times the peak of its neighbours
_LOPSIDED_VARIANCES, _LOPSIDED_SHARE = 7, 0.15  # allowed for noise, and of the flux for an imperfect PSF
# A highlight taken for a point comes out many times too bright. So a source must either be beyond doubt, or
# stand well above the relief of the image around it.
_SURE_GAIN = 150.0  # nats
_OVER_RELIEF = 2.5  # times
_RELIEF_BLOCK, _RELIEF_REACH = 8, 5  # it is measured on blocks of so many pixels, within so many blocks
_POINTS_IN_A_CROWD = 3.0  # a crowd of points is a star field at so many times less contrast than other blobs


class _Measures(NamedTuple):
    """Tensors [sources, 1, 1], but for the windows of `expected` counts."""

    expected: Tensor
    photons: Tensor
    gain: Tensor  # nats, over a window in which those photons are spread as the ground is
    spread: Tensor  # the source's own variance, along its longer axis
    peak: Tensor
    starlike: Tensor  # whether it is both narrower than the PSF and bright


def is_plausible(field: Field) -> Tensor:
    """Say which fits [sources] are compact and significant, and leave little unexplained around them."""
    fit = _measure(field)
    plausible = (
        (fit.gain > _LEAST_GAIN)
        & _explains_its_window(field, fit)
        & _is_observed(field)
        & _is_compact(field, fit)
        & _stands_apart(field, fit)
        & _leaves_no_streak(field, fit)
        & _rises_above_the_relief(field, fit)
    )
    level = _under_source(field, field.ground) / torch.where(fit.starlike, _POINTS_IN_A_CROWD, 1.0)
    return plausible.flatten() & ~crowded(fit.peak, level, field.places, field.counts)


def _measure(field: Field) -> _Measures:
    counts, exposure = field.window_counts, field.window_exposure
    expected, photons = exposure * (field.rate + field.others + field.ground), total(field.rate * exposure)
    without = exposure * (field.others + field.ground * (1 + photons / total(field.ground * exposure)))
    gain = deviance(counts, without) - deviance(counts, expected)
    spread = principal_axes(field.model.spread)[0].view_as(gain)
    starlike = (spread < field.profiles.width**2 / 2) & (photons > BEAD_PHOTONS)
    return _Measures(expected, photons, gain, spread, field.rate.amax((1, 2), keepdim=True), starlike)


def _under_source(field: Field, windows: Tensor) -> Tensor:
    """Return the mean [sources, 1, 1] of `windows`, weighted by each source's own light."""
    return total(field.rate * windows) / total(field.rate)


def _explains_its_window(field: Field, fit: _Measures) -> Tensor:
    """Compare sums over a coarse grid, which show edges and texture that single pixels hide in noise."""
    side = -(-len(field.profiles.steps) // _CELLS)
    misfit = deviance(bin_sum(field.window_counts, side), bin_sum(fit.expected, side))
    return misfit < _MOST_MISFIT + _MISFIT_SHARE * fit.gain


def _is_observed(field: Field) -> Tensor:
    return _under_source(field, field.window_exposure > 0) > _LEAST_OBSERVED


def _is_compact(field: Field, fit: _Measures) -> Tensor:
    """Ask for a small source with a clear peak, and a clearer one if it is measurably wider than a point."""
    pointlike = fit.spread < field.profiles.width**2 / 2 + 2 * field.spread_error().view_as(fit.spread)
    contrast = torch.where(pointlike, _POINT_CONTRAST, _ELLIPSE_CONTRAST)
    small = fit.spread < (len(field.profiles.steps) / _WINDOW_DEVIATIONS) ** 2
    return small & (fit.peak > contrast * _under_source(field, field.ground + field.others))


def _stands_apart(field: Field, fit: _Measures) -> Tensor:
    """Reject a row of like blobs, which is a line."""
    apart = total(field.rate * field.others) < _MOST_OVERLAP * total(field.rate.square())
    outshines = fit.peak > _OUTSHINES * field.others.amax((1, 2), keepdim=True)
    return apart | outshines | fit.starlike


def _leaves_no_streak(field: Field, fit: _Measures) -> Tensor:
    """Reject a blob whose light carries on along some direction, as the residual's second harmonic shows."""
    steps = field.profiles.steps
    y, x = (axis - _under_source(field, axis) for axis in (steps[:, None], steps))
    squared = y.square() + x.square()
    ring = (squared < steps[-1] ** 2) / (squared + field.profiles.width**2 + fit.spread)
    harmonics = [ring * (x.square() - y.square()), ring * 2 * x * y]
    # The neighbours of a faint blob may be the rest of its line, so they count as unexplained.
    neighbours = field.window_exposure * field.others * (fit.photons < BEAD_PHOTONS)
    residual = field.window_counts - fit.expected + neighbours
    lopsided = sum(total(residual * harmonic).square() for harmonic in harmonics)
    noise = sum(total(fit.expected * harmonic.square()) for harmonic in harmonics)
    return lopsided < _LOPSIDED_VARIANCES * noise + (_LOPSIDED_SHARE * fit.photons).square()


def _rises_above_the_relief(field: Field, fit: _Measures) -> Tensor:
    return (fit.gain > _SURE_GAIN) | (_under_source(field, field.rate) > _OVER_RELIEF * _relief(field))


def _relief(field: Field) -> Tensor:
    """Return how much the rate varies far around each source [sources, 1, 1], sources apart."""
    rest = field.counts - field.exposure * (field.windows.paste(field.rate) + field.wings())
    counts, exposure = (bin_sum(image, _RELIEF_BLOCK) for image in (rest, field.exposure))
    blocks = field.places // field.places.new_tensor([1, _RELIEF_BLOCK, _RELIEF_BLOCK])
    windows = Windows(blocks, counts, _RELIEF_REACH)
    counts, exposure = windows.cut(counts).flatten(1), windows.cut(exposure).flatten(1)
    rates = (counts / exposure).where(exposure >= exposure.amax(1, keepdim=True) / 4, torch.nan)
    low, high = rates.nanquantile(rates.new_tensor([0.1, 0.9]), dim=1)
    return (high - low)[:, None, None]
