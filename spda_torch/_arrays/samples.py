"""Drawing a bounded batch of equal crops from images of any sizes, to learn from."""

from collections.abc import Sequence
from statistics import median_high

import numpy as np

from .engine import report_doubts
from .images import Images
from .tiles import Span, grid
from .units import Photons, Units

MOST_PIXELS = 2**18


def sample(sources: Sequence[tuple[Images, Units]], side: int, seed: int, check: bool) -> list[Photons]:
    """Return crops of at most `side`, chosen at random if together they would pass `MOST_PIXELS`.

    An image smaller than the crops is padded with missing pixels. `check` warns of data that is not counts.
    """
    typical = [median_high(images.shape[axis] for images, _ in sources) for axis in (-2, -1)]
    height, width = (length // -(-length // side) for length in typical)
    places = [
        (images, units, tile)
        for images, units in sources
        for tile in grid(images.shape[:-2], _crops(images.shape[-2], height), _crops(images.shape[-1], width))
    ]
    crops = []
    for place in np.random.default_rng(seed).permutation(len(places)):
        images, units, tile = places[place]
        padding = ((0, height - tile.rows.size), (0, width - tile.columns.size))
        photons = units.to_photons(*(np.pad(plane, padding) for plane in images.read(tile)))
        if photons.scale:
            crops.append(photons)
        if (len(crops) + 1) * height * width > MOST_PIXELS:
            break
    if not any(photons.counts.any() for photons in crops):
        raise ValueError("the images hold no photons to learn from: pass some that are not empty or masked")
    if check:
        report_doubts(sources[0][1], crops)
    return crops


def _crops(length: int, size: int) -> list[Span]:
    count = max(1, length // size)
    starts = (length * place // count for place in range(count))
    return [Span(start, min(start + size, length)) for start in starts]
