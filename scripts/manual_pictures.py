"""Draw the pictures of the README, the guides and the page on cubes, from scenes that are generated here.

python scripts/manual_pictures.py docs/images
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm, Normalize
from scipy import ndimage

import spda_torch
from spda_torch._arrays.significance import colours, residual_significance

PRESET = "fast"  # the captions name it
SIDE, CUBE_SIDE, PLANES = 160, 96, 24
PANEL_INCHES = 2.4
ENERGIES = 0.4 * np.arange(1, PLANES + 1)  # keV
LINES = {"Fe": 6.4, "Al": 1.5, "Cu": 8.0}  # keV
ELEMENT_COLOURS = [(0.9, 0.45, 0), (0, 0.35, 0.75), (1, 1, 1)]  # distinct without red-green vision too
LINE_WIDTH = 0.2  # keV
FLASH_FRAME, FLASH_PLACE = 12, (14, 80)

X_RAY_STYLE = {"cmap": "inferno", "norm": LogNorm(0.02, 8, clip=True)}
FLUORESCENCE_STYLE = {"cmap": "gray", "norm": Normalize(0, 4)}
MOVIE_STYLE = {"cmap": "gray", "norm": Normalize(0, 2.5)}


class Example(NamedTuple):
    counts: np.ndarray
    denoised: np.ndarray
    truth: np.ndarray

    @classmethod
    def of(cls, truth, **options):
        counts = np.random.default_rng(0).poisson(truth)
        print(f"{truth.shape}: {counts.mean():.2f} photons a pixel")
        return cls(counts, spda_torch.denoise(counts, PRESET, **options), truth)


def distance(side, row, column):
    rows, columns = np.mgrid[:side, :side]
    return np.hypot(rows - row, columns - column)


def spot(side, row, column, photons, sigma=1.3):
    return photons / (2 * np.pi * sigma**2) * np.exp(-0.5 * (distance(side, row, column) / sigma) ** 2)


def x_ray_field():
    """Return a supernova remnant with an uneven shell, a distant cluster and point sources."""
    random = np.random.default_rng(1)
    clumps = ndimage.gaussian_filter(random.normal(size=(SIDE, SIDE)), 8)
    clumps /= clumps.std()
    radius = distance(SIDE, 88, 70) + 1.5 * clumps
    shell = np.exp(0.45 * clumps + np.where(radius < 46, (radius - 46) / 8, (46 - radius) / 1.2))
    cluster = 1.2 * (1 + (distance(SIDE, 26, 132) / 6) ** 2) ** -1.5
    places = [(88, 70), (18, 24), (142, 136), (84, 144), (148, 18), (14, 84)]
    sources = sum(spot(SIDE, *at, n) for at, n in zip(places, (300, 120, 80, 50, 35, 25), strict=True))
    return 0.04 + 1.6 * shell + 0.1 * (radius < 46) + cluster + sources


def fluorescent_cell():
    """Return filaments that spread from the nucleus of a cell."""
    random, traces = np.random.default_rng(2), np.zeros((SIDE, SIDE))
    for heading in np.linspace(0, 2 * np.pi, 18, endpoint=False):
        headings = heading + np.cumsum(ndimage.gaussian_filter1d(random.normal(0, 0.035, 210), 15))
        start = SIDE / 2 + 20 * np.array([[np.sin(heading)], [np.cos(heading)]])
        path = start + 0.25 * np.cumsum([np.sin(headings), np.cos(headings)], axis=1)
        traces += np.histogram2d(*path, SIDE, [(0, SIDE)] * 2)[0]
    radius = distance(SIDE, SIDE / 2, SIDE / 2)
    return 0.1 + ndimage.gaussian_filter(0.4 * (radius < 74) + 2.0 * (radius < 17) + 2.4 * traces, 1.2)


def alloy():
    """Return [energy, height, width] for grains of aluminium and of iron, with particles of copper."""
    random = np.random.default_rng(3)
    grains = np.argmin([distance(SIDE, *at) for at in random.uniform(0, SIDE, (36, 2))], axis=0)
    iron = np.array([0.0, 1.0, 0.45])[grains % 3]
    particles = random.uniform((8, 8, 2.5), (SIDE - 8, SIDE - 8, 6), (24, 3))
    copper = np.any([distance(SIDE, row, column) < size for row, column, size in particles], axis=0)
    shares = ndimage.gaussian_filter(np.stack([iron * ~copper, (1 - iron) * ~copper, copper]), (0, 0.7, 0.7))
    lines = np.exp(-0.5 * ((ENERGIES[:, None] - list(LINES.values())) / LINE_WIDTH) ** 2)
    continuum = 0.05 * np.exp(-ENERGIES / 5)
    return continuum[:, None, None] + np.tensordot(1.2 * lines / lines.sum(0), shares, 1)


def movie():
    """Return cells that drift and bleach, and a flash in one frame."""
    frames = np.full((PLANES, CUBE_SIDE, CUBE_SIDE), 0.15)
    for time, frame in enumerate(frames):
        for row, column, size in [(28, 20, 15), (70, 26, 14), (52, 58, 18)]:
            radius = distance(CUBE_SIDE, row, column + 0.5 * time) / size
            cell = 0.7 * (radius < 1) + 0.9 * (abs(radius - 0.9) < 0.1) + 1.3 * (radius < 0.3)
            frame += np.exp(-time / 40) * ndimage.gaussian_filter(cell, 0.8)
    frames[FLASH_FRAME] += spot(CUBE_SIDE, *FLASH_PLACE, 150, 1.5)
    return frames


def element_maps(cube):
    """Sum the channels about each line into [height, width, element], with a pure element near 1."""
    return np.dstack([cube[abs(ENERGIES - line) <= 2.5 * LINE_WIDTH].sum(0) for line in LINES.values()]) / 1.3


def element_colours(cube):
    return np.clip(element_maps(cube) @ ELEMENT_COLOURS, 0, 1)


def sheet(rows, columns):
    size = (PANEL_INCHES * columns, (PANEL_INCHES + 0.25) * rows)
    return plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)


def show(axes, title, image, style=None):
    axes.imshow(image, interpolation="nearest", **(style or {}))
    axes.set(title=title, xticks=[], yticks=[])


def overview(sky, cell, spectra):
    figure, axes = sheet(2, 3)
    for row, name in zip(axes, ("counts", "denoised"), strict=True):
        first = name == "counts"
        show(row[0], "X-ray field" * first, getattr(sky, name), X_RAY_STYLE)
        show(row[1], "fluorescence" * first, getattr(cell, name), FLUORESCENCE_STYLE)
        show(row[2], "spectrum image" * first, element_colours(getattr(spectra, name)))
        row[0].set_ylabel(name, size="large")
    figure.set_figheight(2 * PANEL_INCHES + 0.15)
    return figure


def judged(example, style):
    figure, (axes,) = sheet(1, 4)
    for panel, (title, image) in zip(axes, example._asdict().items(), strict=False):
        show(panel, title, image, style)
    sigmas = residual_significance(example.counts.astype(float), example.denoised)
    show(axes[3], "disagreement", colours(sigmas))
    figure.colorbar(axes[0].images[0], ax=axes[0], location="left", shrink=0.8, label="photons a pixel")
    return figure


def beside_planes_alone(example):
    alone = spda_torch.denoise(example.counts, PRESET)
    counts, together, truth = example
    return {"counts": counts, "each plane alone": alone, "planes together": together, "truth": truth}


def side_by_side(cubes, picture_of, style=None):
    figure, (axes,) = sheet(1, len(cubes))
    for panel, (title, cube) in zip(axes, cubes.items(), strict=True):
        show(panel, title, picture_of(cube), style)
    return figure


def profiles(example, regions, places, label):
    """Plot the sum over each of the `regions`, title to mask, against the `places` of the planes."""
    figure, axes = plt.subplots(1, len(regions), figsize=(4 * PANEL_INCHES, 2.8), layout="constrained")
    for panel, (title, region) in zip(axes, regions.items(), strict=True):
        counts, denoised, truth = (cube[:, region].sum(1) for cube in example)
        panel.plot(places, truth, color="0.75", linewidth=4, label="truth")
        panel.plot(places, counts, "k.", label="counts")
        panel.plot(places, denoised, color="C1", label="denoised")
        panel.set(title=title, xlabel=label, ylabel="photons")
    axes[0].legend()
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder

    sky, cell = Example.of(x_ray_field()), Example.of(fluorescent_cell())
    spectra, frames = Example.of(alloy(), joint_axis=0), Example.of(movie(), joint_axis=0)
    copper = element_maps(spectra.truth)[..., 2] > 0.5
    mixed = ndimage.distance_transform_edt(abs(element_maps(spectra.truth)[..., 0] - 0.45) < 0.1)
    deepest = distance(SIDE, *np.unravel_index(mixed.argmax(), mixed.shape)) == 0
    in_alloy = {"one pixel of a mixed grain": deepest, "all the copper particles": copper}
    in_movie = {
        "around the flash": distance(CUBE_SIDE, *FLASH_PLACE) < 5,
        "around a cell that bleaches": distance(CUBE_SIDE, 52, 64) < 24,
    }
    figures = {
        "overview": overview(sky, cell, spectra),
        "x_ray": judged(sky, X_RAY_STYLE),
        "fluorescence": judged(cell, FLUORESCENCE_STYLE),
        "element_maps": side_by_side(beside_planes_alone(spectra), element_colours),
        "spectra": profiles(spectra, in_alloy, ENERGIES, "energy (keV)"),
        "movie": side_by_side(beside_planes_alone(frames), lambda cube: cube[FLASH_FRAME], MOVIE_STYLE),
        "light_curves": profiles(frames, in_movie, np.arange(PLANES), "frame"),
    }
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=100)


if __name__ == "__main__":
    main()
