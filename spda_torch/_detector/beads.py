"""Mending a PSF as it was measured: an image or a volume of a bead, with its background and its noise."""

import numpy as np
from scipy import ndimage

from .conversion import Plane

_DEEPEST_NOISE = 0.1  # of the peak: a value further below zero is a lobe, or a badly subtracted background
_HARMLESS = 0.01  # of the light, in negative noise or in a pedestal
_ROUNDING = 1e-6  # of a sum in float32
_LEAST_SIDE = 7  # pixels; the rim of a smaller kernel is part of its shape
_LEVEL_RIM = (0.12, 0.05)  # of the corners' level and of the peak above it; wings fall by more along a rim
_CLEAR = 8.0  # standard errors, for the peak and for the level
_LEAST_SHIFT = 2.5  # pixels; a smaller one may be meant, as between colours


def mended(kernel: Plane, name: str) -> tuple[Plane, list[str]]:
    """Return `kernel` [(slices,) rows, columns] centred, non-negative and of sum 1, and what was wrong."""
    if not np.isfinite(kernel).all():
        raise ValueError(f"{name} is not finite: replace its NaN, infinite or masked values")
    if not kernel.any():
        raise ValueError(f"{name} is empty, as all its values are zero: pass an image of a point")
    unit, faults = np.abs(kernel).max(), []
    scaled = kernel / unit  # or the sum might overflow
    if _wraps_around(scaled):
        scaled = np.fft.fftshift(scaled)
        faults.append("has its peak in the corners, as for an FFT; it is moved to the centre")
    if (pedestal := _pedestal(scaled)) * scaled.size > _HARMLESS * abs(scaled.sum()):
        scaled = scaled - pedestal
        faults.append("lies on a level background, such as a camera's offset; that is subtracted")
    light, below = scaled.sum(), -scaled[scaled < 0].sum()
    if scaled.min() < -_DEEPEST_NOISE * scaled.max() or below > light:
        raise ValueError(
            f"{name} is negative beyond what noise explains (down to {unit * scaled.min():g} from its "
            f"background, beside a peak of {unit * scaled.max():g}): pass the intensity of a point, or crop "
            "it and subtract less background"
        )
    if below > _HARMLESS * light and not faults:
        faults.append(
            f"has negative values that add up to more than {_HARMLESS:.0%} of its light; they are taken as "
            "noise and removed, with its faintest wings: crop it, or use a less noisy one"
        )
    scaled = _without_noise(scaled / light) if below else scaled
    if (shift := _shift_to_centre(scaled)).any():
        scaled = ndimage.shift(scaled, shift, order=0)
        faults.append("has its peak far from the centre of its array; it is moved there")
    # One that is normalised already, as a stored one is, keeps its last digits.
    as_given = not (faults or below) and kernel.max() <= 1 and abs(kernel.sum() - 1) < _ROUNDING
    return kernel if as_given else scaled / scaled.sum(), faults


def _wraps_around(kernel: Plane) -> bool:
    """Say whether the peak is the very first value, and falls alike towards both ends of the array."""
    first = (0,) * (kernel.ndim - 2)
    middle = kernel[(*first, kernel.shape[-2] // 2, kernel.shape[-1] // 2)]
    return (
        min(kernel.shape[-2:]) >= _LEAST_SIDE
        and not kernel.argmax()
        and kernel[(*first, -1, -1)] > 2 * abs(middle)
    )


def _pedestal(kernel: Plane) -> float:
    """Return the level of the rim of the slice in focus if it is flat, and otherwise zero."""
    if min(kernel.shape[-2:]) < _LEAST_SIDE:
        return 0.0
    focus = kernel[np.unravel_index(kernel.argmax(), kernel.shape)[:-2]]
    y, x = (np.abs(np.linspace(-1, 1, side)) for side in focus.shape)
    outer, inner = np.maximum.outer(y, x), np.minimum.outer(y, x)
    corners, middles = focus[inner > 0.65], focus[(outer > 0.9) & (inner < 0.35)]
    level = float(np.median(corners))
    noise = 1.5 * np.median(np.abs(corners - level))
    fall, peak = np.median(middles) - level - noise / 4, focus.max() - level
    flat = fall < min(_LEVEL_RIM[0] * level, _LEVEL_RIM[1] * peak)
    return level if flat and min(peak, level * corners.size**0.5) > _CLEAR * noise else 0.0


def _shift_to_centre(kernel: Plane) -> Plane:
    """Return the pixels by which to move `kernel`, or zeros unless its core misses the centre altogether."""
    core = np.argwhere(kernel > kernel.max() / 2)
    shift = np.array(kernel.shape) // 2 - core.mean(0)
    far = np.abs(shift) > np.maximum(np.ptp(core, axis=0) / 2 + 1, _LEAST_SHIFT)
    return shift.round() * far.any()


def _without_noise(kernel: Plane) -> Plane:
    """Return the nearest non-negative kernel with the same sum of 1.

    It is `kernel` less a constant, clipped. Clipping alone would leave the noise's positive half as a halo.
    """
    falling = np.sort(kernel, axis=None)[::-1]
    floor = ((falling.cumsum() - 1) / np.arange(1, falling.size + 1)).max()
    return np.maximum(kernel - max(floor, 0), 0)
