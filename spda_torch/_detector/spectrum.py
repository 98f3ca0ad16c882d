"""Telling a detector's noise from the scene, by their spectra.

Neighbouring pixels may share their noise, and it is the noise of sums over blocks that a denoiser meets.
That lies at the low frequencies, under the scene. So the spectrum of each group of cells is fitted as

    floor + photons * shape + scene * shape * falling

where the floor is white read noise, the same in all groups, and the shape is that of a short kernel.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .conversion import Plane
from .defects import CELL
from .noise import BAND, DCT, FREQUENCY, HIGH, Groups, in_bands

_ANGLE = np.pi * (np.arange(64) + 0.5) / 64
_RESPONSE = np.abs(DCT @ np.exp(1j * np.arange(CELL)[:, None] * _ANGLE)) ** 2
_TAPS = np.arange(-8, 9)

_HALO = "mosaic with a halo"

# The power of kernels along one axis, at strengths [shapes, 1] from 0 (none) to 1.
_KERNELS: dict[str, Callable[[Plane], Plane]] = {
    "blur": lambda t: (np.exp(-((_TAPS / (0.2 + 1.5 * t)) ** 2) / 2) @ np.cos(_TAPS[:, None] * _ANGLE)) ** 2,
    "linear interpolation": lambda t: 1 + np.sin(t * np.pi / 2) * np.cos(_ANGLE),
    "colour mosaic": lambda t: (1 + np.sin(t * np.pi / 2) * np.cos(_ANGLE)) ** 2,
    "cubic interpolation": lambda t: np.exp(-((0.83 * t * _ANGLE) ** 4)),
    "sinc interpolation": lambda t: np.exp(-((0.83 * t * _ANGLE) ** 6)),
    "slow amplifier": lambda t: 1 / (1 + (0.8 * t) ** 2 - 1.6 * t * np.cos(_ANGLE)),
    _HALO: lambda t: (1 + np.cos(_ANGLE)) * _KERNELS["slow amplifier"](t),
}
_ALONG_ONE_AXIS = ("blur", "linear interpolation", "cubic interpolation", "slow amplifier")
_FAMILIES = [(name, 1, 1) for name in _KERNELS if name != "slow amplifier"]
_FAMILIES += [(name, *axes) for name in _ALONG_ONE_AXIS for axes in ((0, 1), (1, 0))]
_WHITE = ("linear interpolation", 0.0, 0.0)

_FALLING = FREQUENCY**-3 * np.exp(-((FREQUENCY / 7) ** 2))  # what is left of a scene in its smoothest cells
# No detector has quite one of these shapes. This is the relative error, and its rise as the power falls.
_SHAPE_ERROR, _TAIL_ERROR = 0.05, 0.2
_SCATTER_ERROR = 0.7  # a band whose power differs between cells holds detail, and counts for less
_OUTLIER = 2  # standard errors
_PRICE_OF_A_KERNEL = 10  # in squared standard errors
_LEAST_IN_BOTH = 0.16  # a weaker correlation in both directions is far more often the scene's fine texture
_REWEIGHTINGS = 4
_SHARED_POWER, _STEADY = 4.0, 0.3  # times the highest band's power, and its scatter between cells

_Kernel = tuple[str, float, float]  # a name, and the strengths down the columns and along the rows


class Noise(NamedTuple):
    """The noise of sums over cells, as the variance that white noise would need in order to match it."""

    variance: Plane  # [groups]
    error: Plane  # [groups], relative
    correlation: tuple[float, float]  # between neighbours in a column, and in a row


class _Fits(NamedTuple):
    """One for each kernel."""

    loss: Plane  # [kernels]
    floor: Plane  # [kernels, 1, 1]
    photons: Plane  # [kernels, groups, 1]
    error: Plane  # the same, of `photons`
    shape: Plane  # [kernels, 1, 63], over that of a cell's mean


def fit_noise(groups: Groups) -> Noise:
    """Find the kernel that best explains the spectra of `groups`, and the noise that it implies."""
    noise = _best_of(groups, _FAMILIES)
    if min(noise.correlation) > 0 and max(noise.correlation) < _LEAST_IN_BOTH:
        return _best_of(groups, [family for family in _FAMILIES if not all(family[1:])])
    return noise


def _best_of(groups: Groups, families: Sequence[_Kernel]) -> Noise:
    unit = groups.power.mean()
    groups = groups._replace(power=groups.power / unit)
    strength, steps = np.full(len(families), 0.5), np.arange(-3.5, 4) / 8
    for step in (1 / 16, 1 / 32, 1 / 64, 0):
        tried = (strength[:, None] + steps).clip(0, 1)
        kernels = [
            (name, y * t, x * t) for (name, y, x), row in zip(families, tried, strict=True) for t in row
        ]
        loss = _fit(groups, kernels).loss.reshape(tried.shape)
        strength, steps = tried[np.arange(len(tried)), loss.argmin(1)], np.array([-step, 0, step])
    name, y, x = kernels[loss.argmin()]
    tilts = [0, -0.04, 0.04, -0.08, 0.08, -0.16, 0.16] if y and x else [0]
    kernels = [_WHITE, *((name, np.clip(y + tilt, 0, 1), np.clip(x - tilt, 0, 1)) for tilt in tilts)]
    fits = _fit(groups, kernels)
    best = int(np.argmin(fits.loss + _PRICE_OF_A_KERNEL * (np.arange(len(kernels)) > 0)))
    floor, photons, shape = fits.floor[best].item(), fits.photons[best, :, 0], fits.shape[best, 0]
    variance = floor + photons + 1e-12
    error = fits.error[best, :, 0] / variance
    if not best:
        return Noise(unit * variance, error, (0.0, 0.0))
    spectrum = floor + photons[:, None] * shape + 1e-12
    shared = groups.cells @ photons * shape.mean() / (groups.cells @ spectrum.mean(1))
    name, *strengths = kernels[best]
    down, along = (
        shared * np.average(np.cos(_ANGLE), weights=_KERNELS[name](np.array([[t]]))[0]) for t in strengths
    )
    variance = variance * _ceiling(groups, spectrum)
    if name == _HALO:  # it reaches beyond a cell, so wider sums vary more still
        power = _KERNELS[name](np.array(strengths)[:, None])
        variance = variance * np.prod(power[:, 0] * _RESPONSE[0].sum() / (power @ _RESPONSE[0]))
    return Noise(unit * variance, error, (float(down), float(along)))


def _ceiling(groups: Groups, spectrum: Plane) -> float:
    """Return the factor that keeps the fitted `spectrum` of the noise under what the low bands hold."""
    factor = 1.0
    for band in (BAND == 0, BAND == 1):
        ratio = (groups.power / spectrum)[:, band].mean(1)
        weights = groups.cells / np.maximum(ratio, 1) ** 4  # groups with detail set no limit
        error = np.sqrt(2 / band.sum() * np.sum(weights**2 / groups.cells)) / weights.sum()
        factor = min(factor, np.average(ratio, weights=weights) * (1 + error))
    return factor


def _shapes(kernels: Sequence[_Kernel]) -> Plane:
    """Return the power that each kernel gives to a cell's coefficients, over that of its mean."""
    names, strengths = np.array([kernel[0] for kernel in kernels]), np.array([k[1:] for k in kernels])
    axes = np.empty((len(kernels), 2, CELL))
    for name in set(names):
        power = _KERNELS[name](strengths[names == name].reshape(-1, 1))
        axes[names == name] = (power @ _RESPONSE.T).reshape(-1, 2, CELL)
    shapes = (axes[:, 0, :, None] * axes[:, 1, None]).reshape(len(kernels), 1, -1)
    return shapes[..., 1:] / shapes[..., :1]


def _fit(groups: Groups, kernels: Sequence[_Kernel]) -> _Fits:
    """Fit the model for each kernel, by reweighted least squares with no negative term."""
    shape, banded = _shapes(kernels), in_bands(groups.power)
    typical = np.exp(np.log(banded).mean(0))
    tail = np.log(np.maximum(typical[BAND == 2][0] / typical, 1))
    errors = 2 / groups.cells[:, None] + _SHAPE_ERROR**2 + (_TAIL_ERROR * tail) ** 2
    errors += (_SCATTER_ERROR * groups.scatter) ** 2
    power, scene = groups.power, shape * _FALLING
    has_floor = shape.min(2, keepdims=True) < 0.99  # white photon noise cannot be told from it
    floor = has_floor * 0.8 * banded[:, -1].min()
    weights = np.broadcast_to(1 / (errors * banded**2), (len(shape), *power.shape))
    terms = np.stack([shape, scene, np.ones_like(shape)], -1)[:, 0]  # [kernels, 63, 3]
    pairs = (terms[..., None] * terms[..., None, :]).reshape(len(shape), -1, 9)
    for _ in range(_REWEIGHTINGS):
        # The normal equations of g, the photons, s, the scene, and f, the floor, against the power, p.
        gg, gs, gf, _, ss, sf, _, _, ff = np.moveaxis(weights @ pairs, -1, 0)[..., None]
        gp, sp, fp = np.moveaxis((weights * power) @ terms, -1, 0)[..., None]
        for _ in range(2):
            detail = (
                ((sp - floor * sf) * gg - (gp - floor * gf) * gs) / np.maximum(gg * ss - gs**2, 1e-30)
            ).clip(0)
            photons = ((gp - detail * gs - floor * gf) / gg).clip(0)
            detail = ((sp - floor * sf - photons * gs) / ss).clip(0)
            follows = (photons > 0) * gf / gg  # how the photons give way to the floor
            pull = (fp - detail * sf - follows * (gp - detail * gs)).sum(1, keepdims=True)
            floor = has_floor * (pull / np.maximum((ff - follows * gf).sum(1, keepdims=True), 1e-20)).clip(0)
        photons = ((gp - detail * gs - floor * gf) / gg).clip(0)
        model = np.maximum(floor + photons * shape, 1e-9) + detail * scene
        misfit = np.log(power / model) ** 2 / (errors * _OUTLIER**2)
        weights = 1 / ((1 + misfit) * errors * model * np.maximum(model, power / 2))
    loss = _OUTLIER**2 * np.log1p(misfit).sum((1, 2))
    if _photons_are_white(groups):
        loss[shape[:, 0, HIGH].mean(1) < 1 / 3] = np.inf
    return _Fits(loss, floor, photons, np.maximum(gg - (detail > 0) * gs**2 / ss, 1e-30) ** -0.5, shape)


def _photons_are_white(groups: Groups) -> bool:
    """Say whether the high frequencies are flat and grow with brightness, as no wide kernel leaves them.

    Without this, a crowd of spots would pass for photons that an intensifier has spread.
    """
    third = max(len(groups.high) // 3, 1)
    dark, bright = (
        groups.cells[part] @ groups.power[part] / groups.cells[part].sum()
        for part in (slice(third), slice(-third, None))
    )
    fall, growth = (
        bright[BAND == 4].mean() / bright[BAND == 5].mean(),
        bright[HIGH].mean() / dark[HIGH].mean(),
    )
    error = np.sqrt(2 / HIGH.sum() * (1 / groups.cells[:third].sum() + 1 / groups.cells[-third:].sum()))
    # Spots differ from cell to cell. Power that every cell has at middle frequencies is noise.
    middle = bright[BAND == 2].mean() / bright[BAND == 5].mean()
    if (
        middle > _SHARED_POWER
        and np.average(groups.scatter[:, BAND == 2].mean(1), weights=groups.cells) < _STEADY
    ):
        return False
    return bool(fall < 1.25 and growth > max(1.1, fall**2) * np.exp(2.5 * error))
