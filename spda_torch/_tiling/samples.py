"""Drawing a bounded batch of equal crops from images of any sizes, to learn from."""

from collections.abc import Sequence
from statistics import median_high

import numpy as np

from .._detector.checks import check_tiles
from .._detector.photons import Photons
from .._detector.warning import warn
from .images import Images, Reading, read_photons, to_photons
from .tiles import Span, Tile, grid
from .tiling import Tiling

MOST_PIXELS = 2**18
_CUBES_COMPARED = 9  # enough that the middle one is no outlier
_NO_PHOTONS = "the images hold no photons to learn from: pass some that are not empty or masked"


def sample(
    sources: Sequence[Images], side: int, seed: int, check: bool, warned: bool = False
) -> tuple[list[Tile], list[Photons]]:
    """Return crops of at most `side` after their places, at random if together they would pass `MOST_PIXELS`.

    An image smaller than the crops is padded with missing pixels. `check` warns of defects, and of
    wrong units unless those were `warned` of.
    """
    typical = [median_high(images.shape[axis] for images in sources) for axis in (-2, -1)]
    height, width = (length // -(-length // side) for length in typical)
    places = [
        (images, tile)
        for images in sources
        for tile in grid(images.shape, _crops(images.shape[-2], height), _crops(images.shape[-1], width))
    ]
    tiles: list[Tile] = []
    crops: list[Photons] = []
    readings: list[Reading] = []  # with those that are all dead pixels, to warn of them
    for place in np.random.default_rng(seed).permutation(len(places)):
        images, tile = places[place]
        photons = to_photons(reading := images.read(tile))
        if photons.scale:
            tiles.append(tile)
            crops.append(photons)
        if reading.exposure.any() and len(readings) * height * width < MOST_PIXELS:
            readings.append(reading)
        if (len(crops) + 1) * height * width > MOST_PIXELS:
            break
    if not any(photons.counts.any() for photons in crops):
        raise ValueError(_NO_PHOTONS)
    for message in check_tiles(readings, not warned) if check else ():
        warn(message)
    return tiles, [_padded(photons, height, width) for photons in crops]


def sample_cube(
    sources: Sequence[Images], tiling: Tiling, seed: int, warned: bool
) -> tuple[Tile, list[Photons]]:
    """Return a typical tile and its planes: that of middle brightness among a few that hold photons."""
    places = [(images, tile) for images in sources for tile in tiling.cover(images.shape)]
    lit: list[tuple[float, int]] = []
    for place in np.random.default_rng(seed).permutation(len(places)):
        planes = read_photons(*places[place])
        if any(photons.counts.any() for photons in planes):
            lit.append((float(np.mean([photons.counts.mean() for photons in planes])), place))
        if len(lit) == _CUBES_COMPARED:
            break
    if not lit:
        raise ValueError(_NO_PHOTONS)
    images, tile = places[sorted(lit)[len(lit) // 2][1]]
    for message in check_tiles(map(images.read, tile.layers()), not warned):
        warn(message)
    return tile, read_photons(images, tile)


def _padded(photons: Photons, height: int, width: int) -> Photons:
    padding = ((0, height - photons.counts.shape[0]), (0, width - photons.counts.shape[1]))
    counts, exposure = np.pad(photons.counts, padding), np.pad(photons.exposure, padding)
    return photons._replace(counts=counts, exposure=exposure)


def _crops(length: int, size: int) -> list[Span]:
    count = max(1, length // size)
    starts = (length * place // count for place in range(count))
    return [Span(start, min(start + size, length)) for start in starts]
