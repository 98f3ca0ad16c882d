"""What an instrument might record of a generated scene: its brightness, stars, exposure and noise."""

from functools import cache

import numpy as np
import scenes
from scenes import COLUMNS, ROWS, SIDE, between
from scipy import ndimage, signal

_PEAKS = ((0.003, 0.1), (0.1, 6), (6, 60), (60, 1e3), (1e3, 1e6))
_CHANCES = {
    scenes.landscape: (0.06, 0.67, 0.18, 0.06, 0.03),
    scenes.specimen: (0.02, 0.38, 0.42, 0.16, 0.02),
    scenes.sky: (0.25, 0.45, 0.17, 0.09, 0.04),
    scenes.objects: (0.1, 0.5, 0.2, 0.14, 0.06),
}
_scene = cache(scenes.scene)


def observe(seed, random, plain):
    """Return counts, exposure and the true rate, each [SIDE, SIDE], of the scene of this `seed`.

    A `plain` observation is of a few photons a pixel, and nothing else.
    """
    kind = scenes.KINDS[seed % len(scenes.KINDS)]
    image = np.rot90(_scene(seed), random.integers(4))[:: random.choice([-1, 1])]
    image = (image / np.quantile(image[::3, ::3], 0.998).clip(0.02 * image.max())) ** between(
        random, 0.75, 1.4
    )
    if kind is scenes.landscape and random.random() < 0.3:
        image = np.maximum(1.03 - image, 0.02)
    if plain:
        rate = image * between(random, 0.3, 20)
        return np.stack([random.poisson(rate), np.ones_like(rate), rate]).astype(np.float32)
    rate = image * between(random, *_PEAKS[random.choice(len(_PEAKS), p=_CHANCES[kind])])
    if random.random() < (0.3 if kind is scenes.specimen else 0.1):  # faint detail on a bright pedestal
        pedestal = between(random, 3, 1000)
        rate = pedestal + image * between(random, 1.2, 15) * np.sqrt(pedestal)
    if kind is scenes.sky:
        rate = rate * max(1, between(random, 0.001, 0.03) / rate.min())
    if random.random() < (0.6 if kind is scenes.sky else 0.04):
        rate = rate + _stars(random, rate)
    if random.random() < (0.3 if kind is scenes.sky else 0.03):  # the edge of a field that no mask marks
        rate = rate * _field(random)
    exposure = _exposure(random) if random.random() < 0.22 else np.ones_like(rate)
    counts = random.poisson(rate * exposure).astype(float)
    if random.random() < (0.5 if kind is scenes.specimen else 0.1) and rate.mean() > 0.1 and exposure.all():
        counts, rate = _through_a_detector(random, counts, rate, exposure)
    return np.stack([counts, exposure, rate]).astype(np.float32)


def _stars(random, sky):
    """Return points of light. None is so faint that a chance photon or two could pass for it."""
    stars, width, wings = np.zeros((SIDE + 32, SIDE + 32)), between(random, 0.5, 2.5), between(random, 2, 30)
    steps = np.arange(-16, 17)
    for row, column in random.integers(SIDE, size=(int(between(random, 2, 150)), 2)):
        y, x = steps[:, None] + random.uniform(-0.5, 0.5), steps + random.uniform(-0.5, 0.5)
        star = (1 + (x**2 + y**2) / (2 * wings * width**2)) ** -wings
        star = (star - star[0].max()).clip(0)
        least = 5 + 4 * np.sqrt(4 * np.pi * width**2 * sky[row, column])
        stars[row : row + 33, column : column + 33] += (
            star / star.sum() * least * random.uniform(0.01, 1) ** -1.5
        )
    return stars[16:-16, 16:-16]


def _field(random):
    """Return True inside a disc or a turned square."""
    y, x = ROWS - random.uniform(90, SIDE - 90), COLUMNS - random.uniform(90, SIDE - 90)
    angle, size = random.uniform(0, np.pi) * (random.random() < 0.75), random.uniform(60, 170)
    if random.random() < 0.5:
        return np.hypot(y, x) < size
    turned = (x + 1j * y) * np.exp(1j * angle)
    return np.maximum(abs(turned.real), abs(turned.imag)) < size


def _exposure(random):
    """Return shading, steps, gaps, holes and dead pixels, with a mean of 1 where anything is exposed."""
    exposure = np.ones((SIDE, SIDE))
    for kind in random.choice(7, random.integers(1, 3), replace=False):
        if kind == 0:
            exposure *= np.exp(between(random, 0.1, 1.2) * scenes.cloud(random, 3, 3))
        elif kind == 1:
            exposure *= np.where(_field(random), 1, between(random, 0.01, 1) * (random.random() < 0.6))
        elif kind == 2:
            lines = ndimage.maximum_filter1d(random.random(SIDE) < 0.015, int(between(random, 1, 14)))
            exposure *= 1 - random.choice([1, 1, 0.7]) * (lines if random.random() < 0.5 else lines[:, None])
        elif kind == 3:
            exposure *= scenes.cloud(random, 1.5, between(random, 1, 12)) < random.uniform(0.4, 2)
        elif kind == 4:
            exposure *= random.random((SIDE, SIDE)) > between(random, 0.002, 0.7)
        elif kind == 5:
            exposure *= random.lognormal(0, between(random, 0.02, 0.5), (SIDE, SIDE))
        else:  # a smaller image, padded out
            exposure *= (random.integers(40, SIDE) > ROWS) & (random.integers(40, SIDE) > COLUMNS)
    return exposure / exposure[exposure > 0].mean() if exposure.any() else exposure + 1


def _through_a_detector(random, counts, rate, exposure):
    """Amplify at random, spread light over neighbours and add read noise, as a camera or a scanner may.

    The result is in units in which sums over blocks vary about as much as Poisson counts would.
    """
    if random.random() < 0.35:
        counts, rate = random.gamma(counts) / 2, rate / 2
    read = min(between(random, 0.1, 300), 3 * rate.mean() * (1 + rate.mean())) * (random.random() < 0.55)
    counts, rate = counts + random.normal(read * exposure, np.sqrt(read * exposure)), rate + read
    kind, share = random.choice(3, p=[0.45, 0.35, 0.2]), min(1, random.uniform(0.5, 1.3))
    if kind and exposure.min() == exposure.max():
        pair, sigma, lag = np.stack([counts, rate]), random.uniform(0.4, 1.2), random.uniform(0.05, 0.55)
        if kind == 1:
            spread = ndimage.gaussian_filter(pair, (0, sigma, sigma))
        else:
            spread = signal.lfilter([1 - lag], [1, -lag], pair, zi=lag * pair[..., :1])[0]
        counts, rate = pair + share * (spread - pair)
    error = random.lognormal(0.02, 0.08)  # of the gain that was found
    return counts * error, rate * error
