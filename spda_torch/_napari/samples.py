"""Generated images for napari's menu of samples. Each comes as (data, properties, kind of layer)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

LayerData = tuple[NDArray[Any], dict[str, Any], str]

CAMERA_GAIN, CAMERA_OFFSET = 4, 100
_MICRONS = 0.1  # a pixel


def filaments() -> list[LayerData]:
    """Return curved filaments in a cell, at about one photon a pixel."""
    side, random = 256, np.random.default_rng(0)
    traces = np.zeros((side, side))
    for heading in random.uniform(0, 2 * np.pi, 28):
        headings = heading + np.cumsum(ndimage.gaussian_filter1d(random.normal(0, 0.03, 440), 20))
        steps = 0.25 * np.stack([np.sin(headings), np.cos(headings)])
        path = random.normal(side / 2, 14, (2, 1)) + np.cumsum(steps, axis=1)
        traces += np.histogram2d(path[0], path[1], side, [(0, side)] * 2)[0]
    cell = ndimage.gaussian_filter(1.0 * (_distance(side, side / 2, side / 2) < 0.42 * side), 6)
    scene = 0.05 + 0.3 * cell + 2.5 * ndimage.gaussian_filter(traces, 1.3)
    properties = {"name": "filaments", "scale": (_MICRONS, _MICRONS), "colormap": "magma"}
    return [(random.poisson(scene).astype(np.uint16), properties, "image")]


def time_lapse() -> list[LayerData]:
    """Return drifting cells as a camera records them: with a gain, an offset and read noise."""
    frames, side, random = 8, 96, np.random.default_rng(0)
    scene = np.full((frames, side, side), 0.3)
    for row, column, radius in [(28, 26, 17), (66, 40, 14), (42, 70, 19)]:
        drift = random.normal(0, 0.6, 2)
        for frame in range(frames):
            distance = _distance(side, row + frame * drift[0], column + frame * drift[1])
            scene[frame] += 4 * (distance < radius) + 6 * (distance < 0.4 * radius)
    photons = random.poisson(ndimage.gaussian_filter(scene, (0, 1, 1)))
    values = CAMERA_GAIN * photons + CAMERA_OFFSET + random.normal(0, 1.5, scene.shape)
    properties = {"name": "time lapse", "scale": (1, _MICRONS, _MICRONS), "axis_labels": ("time", "y", "x")}
    return [(values.round().astype(np.uint16), properties, "image")]


def blurred_spots() -> list[LayerData]:
    """Return pairs of spots, their point spread function, and a mask of the detector's dead columns."""
    side, random = 128, np.random.default_rng(0)
    psf = np.exp(-(_distance(15, 7, 7) ** 2) / (2 * 2.0**2))
    psf /= psf.sum()
    scene = np.full((side, side), 0.2)
    for row, photons in zip(range(20, side, 30), (100, 200, 400, 800), strict=True):
        for column, gap in zip(range(16, side, 30), (4, 5, 7, 9), strict=True):
            scene[row, [column, column + gap]] += photons
    dead = np.zeros((side, side), np.uint8)
    dead[:, 63:66] = 1
    counts = random.poisson(ndimage.convolve(scene, psf)) * (1 - dead)
    return [
        (counts.astype(np.uint16), {"name": "blurred spots"}, "image"),
        (psf, {"name": "PSF", "visible": False}, "image"),
        (dead, {"name": "dead pixels"}, "labels"),
    ]


def _distance(side: int, row: float, column: float) -> NDArray[np.float64]:
    rows, columns = np.mgrid[:side, :side]
    return np.hypot(rows - row, columns - column)
