"""The generated scenes that the network is trained on: heaps of shapes, cells, skies and lone objects.

Each is drawn from its seed alone, in arbitrary units. No photograph or measurement is used. There is no text,
and there are no lattices or concentric rings, so that tests can use those as scenes that are new to it.
"""

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw
from scipy import fft, ndimage
from scipy.spatial import KDTree

SIDE = 320
_FINE = 2 * SIDE  # shapes are drawn at this size, and averaged down
ROWS, COLUMNS = np.indices((SIDE, SIDE), np.float32)


def between(random, low, high, size=None):
    """Draw numbers whose logarithms are uniform."""
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def cloud(random, slope, finest=0.0, widest=SIDE, stretch=1.0):
    """Return Gaussian noise of unit variance whose amplitude falls as the frequency to the `slope`."""
    y, x, angle = fft.fftfreq(SIDE)[:, None], fft.rfftfreq(SIDE), _direction(random)
    along, across = np.cos(angle) * x + np.sin(angle) * y, np.cos(angle) * y - np.sin(angle) * x
    squared = ((stretch * along) ** 2 + across**2).astype(np.float32)
    amplitude = (squared + widest**-2.0) ** (-slope / 2) * np.exp(-np.minimum(20 * finest**2 * squared, 40))
    noise = random.standard_normal((*squared.shape, 2), np.float32).view(np.complex64)[..., 0]
    field = fft.irfft2(noise * amplitude.astype(np.float32))
    return (field - field.mean()) / field.std()


def _direction(random, size=None):
    """Draw angles, of which some lie near the axes, as those of built things do."""
    upright = np.pi / 2 * random.integers(2, size=size) + random.normal(0, 0.03, size)
    return np.where(random.random(size) < 0.35, upright, random.uniform(0, np.pi, size))


def _blur(image, sigma):
    return ndimage.gaussian_filter(image, sigma, truncate=4.5)


def _warp(random, image, strength):
    """Move each pixel by about `strength` pixels, smoothly."""
    slope = random.uniform(1.7, 3)
    shifts = [strength * cloud(random, slope, 1.0, 120) for _ in range(2)]
    grid = (np.stack([COLUMNS + shifts[0], ROWS + shifts[1]], -1) + 0.5) * (2 / SIDE) - 1
    image, grid = (torch.tensor(array, dtype=torch.float32)[None] for array in (image[None], grid))
    return F.grid_sample(image, grid, "bicubic", "reflection", align_corners=False)[0, 0].numpy().clip(0)


def _outlines(random, radii):
    """Yield a polygon for each radius: an ellipse, a box, a sliver or a ragged blob."""
    count, turn = len(radii), np.linspace(0, 2 * np.pi, 48, endpoint=False)
    waves = np.arange(2, 12)
    ripples = random.normal(size=(count, 10, 1)) * between(random, 0.02, 0.5, (count, 1, 1)) / waves[:, None]
    phases = random.uniform(0, 7, (count, 10, 1))
    points = np.exp((ripples * np.cos(waves[:, None] * turn + phases)).sum(1) + 1j * turn)
    corners = np.exp(1j * (np.pi / 4 + np.pi / 2 * np.arange(4))).repeat(12)
    skew = (random.normal(0, 0.3, (count, 4)) * (random.random((count, 1)) < 0.5)).repeat(12, 1)
    points = np.where(random.random((count, 1)) < random.uniform(0, 0.8), corners * np.exp(1j * skew), points)
    thin = np.exp(np.abs(random.normal(0, random.uniform(0.2, 0.9), (count, 1))))
    shared = _direction(random) + np.pi / 2 * (random.random(count) < 0.3)
    angles = np.where(random.random(count) < random.random(), shared, _direction(random, count))
    points = (points.real * thin + 1j * points.imag / thin) * (radii * np.exp(1j * angles))[:, None]
    points = 2 * (points + random.uniform(-10, SIDE + 10, (count, 2)).view(complex))
    yield from points.view(float).tolist()


def _labels(random, radii):
    """Drop shapes on one another, and return the number of the top one at each fine pixel, or 0."""
    canvas = Image.new("I", (_FINE, _FINE))
    pen = ImageDraw.Draw(canvas)
    for number, outline in enumerate(_outlines(random, radii), 1):
        pen.polygon(outline, number)
    return np.asarray(canvas)


def _shrink(fine):
    return (fine[::2, ::2] + fine[1::2, ::2] + fine[::2, 1::2] + fine[1::2, 1::2]) / np.float32(4)


def _silhouette(random, radii):
    """Return from 0 to 1 where any of some shapes lies."""
    return _shrink((_labels(random, radii) > 0).astype(np.float32))


def _curves(random, count, length, bend, width):
    """Return the sum of `count` smooth random curves."""
    steps, total = max(3, int(length / 3)), np.zeros((SIDE, SIDE), np.float32)
    common, scatter = random.uniform(0, 7), between(random, 0.1, 6)
    for _ in range(3):  # curves of one layer hide each other, and those of different layers add up
        canvas = Image.new("F", (_FINE, _FINE))
        pen = ImageDraw.Draw(canvas)
        for _ in range(random.poisson(count / 3) + 1):
            turns = ndimage.uniform_filter1d(random.normal(0, bend, steps), 7).cumsum()
            path = np.exp(1j * (random.normal(common, scatter) + turns)).cumsum() * random.uniform(2, 8)
            path += complex(*random.uniform(0, _FINE, 2)) - path.mean()
            thickness = max(1, round(2 * width * random.uniform(0.6, 1.4)))
            pen.line(path.view(float).tolist(), float(random.lognormal(0, 0.45)), thickness)
        total += _shrink(np.asarray(canvas))
    return total


def _struts(random):
    """Return from 0 to 1 a frame of straight rods that meet and cross, and are no brighter where they do."""
    canvas = Image.new("F", (_FINE, _FINE))
    pen, length, width = ImageDraw.Draw(canvas), between(random, 10, 150), between(random, 2, 9)
    for _ in range(int(between(random, 300, 4000) / length) + 1):
        joints = [complex(*random.uniform(0, _FINE, 2))]
        for angle in _direction(random, random.integers(2, 9)):
            start = joints[random.integers(len(joints))]
            joints.append(
                start + random.choice([-1, 1]) * length * random.uniform(0.4, 1.6) * np.exp(1j * angle)
            )
            pen.line([start.real, start.imag, joints[-1].real, joints[-1].imag], 1.0, round(width))
    return _shrink(np.asarray(canvas))


def _leaves(random):
    """Return a heap of shaded leaves, with many more small ones than large, of about unit variance."""
    least = between(random, 1.2, 9)
    count = int(min(2500, random.uniform(0.3, 1.5) * 9000 / least**1.7))
    radii = (least * random.random(count) ** -random.uniform(0.5, 0.75)).clip(0, 130)
    labels = _labels(random, radii)
    radii = np.append(SIDE, radii)
    levels = (random.laplace(0, 0.7, count + 1) * (radii / 10).clip(0, 2) ** 0.15).astype(np.float32)
    amounts = (random.normal(0, between(random, 0.1, 0.8), count + 1)).astype(np.float32)
    shading = cloud(random, random.uniform(1.3, 2.5), 0, between(random, 20, 200))
    return _shrink(levels[labels]) + _shrink(amounts[labels]) * shading


def _stripes(random):
    """Return bent stripes or folds, of about unit variance."""
    angle, period = _direction(random), between(random, 3.5, 50)
    place = np.cos(angle) * COLUMNS + np.sin(angle) * ROWS + between(random, 0.1, 25) * cloud(random, 3, 4)
    wave = np.sin((2 * np.pi / period * place).astype(np.float32)) + random.normal(0, 0.4)
    wave = np.tanh(between(random, 0.5, max(0.6, period / 4)) * wave)
    return (wave - wave.mean()) / (wave.std() + 0.05) * (1 + random.uniform(0, 0.5) * cloud(random, 2.5))


def _material(random):
    """Return the logarithm of a surface's brightness."""
    kind = random.choice(5, p=[0.14, 0.24, 0.42, 0.1, 0.1])
    light = random.normal(0, 0.6) + between(random, 0.03, 0.45) * cloud(random, random.uniform(1.8, 3.2))
    if kind == 1:
        rough = cloud(random, random.uniform(0.4, 1.5), 0.2, between(random, 8, 300), between(random, 1, 6))
        rough = np.abs(rough) * random.choice([-1.6, 1.6]) if random.random() < 0.3 else rough
        pattern = rough - rough.mean()
    elif kind == 2:
        pattern = _leaves(random) * 1.3
    elif kind == 3:
        pattern = _stripes(random)
    elif kind == 4:
        sizes = between(random, 3, 200), between(random, 15, 300), between(random, 0.003, 0.3)
        pattern = _curves(random, *sizes, between(random, 0.7, 5)).clip(0, 1.3) * random.choice([-3, 2])
    else:
        return light
    patchy = np.exp(random.uniform(0, 0.6) * cloud(random, 2.5)).clip(0, 2)
    grain = between(random, 0.02, 0.3) * cloud(random, random.uniform(0.5, 1.2), 0, 40, between(random, 1, 3))
    return light + (between(random, 0.18, 0.9) * pattern + grain) * patchy


def landscape(random):
    """Return surfaces that hide one another, each with its own texture and focus."""
    image = None
    for _ in range(random.integers(2, 6)):
        layer = 1 / (1 + np.exp(-1.7 * _material(random).astype(np.float32) + 0.3))
        if random.random() < 0.5:
            layer = _warp(random, layer, between(random, 0.3, 5))
        if image is None:
            image = _blur(layer, between(random, 0.15, 1.5))
            continue
        count = int(between(random, 1, 14))
        cover = _silhouette(random, between(random, 20, 130, count) / count**0.25)
        if random.random() < 0.5:
            cover = _warp(random, cover, between(random, 0.5, 8)).clip(0, 1)
        if random.random() < 0.4:  # a shadow
            image = image * (1 - 0.7 * _blur(np.roll(cover, random.integers(-6, 7, 2), (0, 1)), 3))
        if random.random() < 0.3:  # a rounded body
            layer = layer * (0.3 + 0.7 * _blur(cover, random.uniform(2, 8)))
        image = image + cover * (layer - image)
    image = _blur(image, between(random, 0.2, 0.8))
    crispness = random.uniform(0, 0.9) * (random.random() < 0.7)
    return np.maximum(image + crispness * (image - _blur(image, between(random, 1, 4))), 0.4 * image)


def _walls(random):
    """Return a tissue: the walls between cells, and each cell's own brightness."""
    centres = random.uniform(0, SIDE, (int(between(random, 8, 400)), 2))
    distances, nearest = KDTree(centres).query(np.stack([ROWS, COLUMNS], -1)[::2, ::2], 2)
    gap = ndimage.zoom(distances[..., 1] - distances[..., 0], 2, order=1)
    inside = random.lognormal(0, 0.6, len(centres))[nearest[..., 0]].repeat(2, 0).repeat(2, 1)
    walls = np.exp(-np.minimum((gap / between(random, 1.5, 6)) ** 2, 30))
    tissue = walls + between(random, 0.02, 1) * inside if random.random() < 0.7 else (1 - walls) * inside
    return _warp(random, tissue, between(random, 1, 6))


def _stain(random):
    """Return one labelled structure, with a mean of about 1 where it is bright."""
    kind = random.choice(6, p=[0.25, 0.17, 0.12, 0.2, 0.1, 0.16])
    if kind == 0:  # filaments
        sizes = between(random, 2, 250), between(random, 60, 500), between(random, 0.01, 0.2)
        return _curves(random, *sizes, between(random, 0.5, 2.5))
    if kind == 1:  # short tubes
        sizes = between(random, 40, 600), between(random, 6, 40), between(random, 0.1, 0.6)
        return _curves(random, *sizes, between(random, 1, 4))
    if kind == 2:  # granules
        count, dots = int(between(random, 30, 2500)), np.zeros((SIDE, SIDE))
        dots[tuple(random.integers(SIDE, size=(2, count)))] = random.lognormal(0, 0.7, count)
        size = between(random, 0.6, 3)
        return _blur(dots, size) * 6 * size**2
    if kind == 3:  # bodies with a grain, and perhaps a membrane
        size = between(random, 5, 60)
        body = _silhouette(
            random, size * random.uniform(0.7, 1.3, int(between(random, 1, 12000 / size**1.7)))
        )
        body = _blur(_warp(random, body, size / 15), between(random, 0.5, 2))
        grain = cloud(random, random.uniform(0.5, 2), 0.7, between(random, 10, 100))
        membrane = (random.random() < 0.35) * between(random, 1, 12) * np.abs(body * (1 - body))
        return body * np.exp(between(random, 0.05, 0.6) * grain) + membrane
    if kind == 4:
        return _walls(random)
    web = cloud(random, random.uniform(1, 2.2), 1, between(random, 15, 150), between(random, 1, 3))
    return np.exp(-np.abs(web) * between(random, 2, 8)) if random.random() < 0.5 else np.exp(0.8 * web - 1)


def specimen(random):
    """Return fluorescent structures, blurred by a lens, in their own haze and on a background."""
    image = 0
    for _ in range(random.integers(1, 4)):
        stain = _stain(random) * np.exp(random.uniform(0, 0.8) * cloud(random, random.uniform(1.5, 3), 2))
        if random.random() < 0.5:  # only within cells
            cell = 1 / (1 + np.exp(-between(random, 2, 20) * cloud(random, 2.7).clip(-3, 3)))
            stain = stain * cell + between(random, 0.01, 0.4) * cell
        image = image + between(random, 0.2, 1) * _blur(stain.astype(np.float32), between(random, 0.3, 1.5))
    image = _blur(image, between(random, 0.5, 2.8))
    image = image + (random.random() < 0.65) * between(random, 0.1, 3) * _blur(image, between(random, 3, 14))
    return image + between(random, 0.002, 0.5) * np.quantile(image[::4, ::4], 0.995)


def _radius(random, size):
    """Return each pixel's elliptical distance from a random place, in units of `size`."""
    angle, flattening = random.uniform(0, np.pi), np.exp(abs(random.normal(0, 0.3)))
    y, x = ROWS - random.uniform(30, SIDE - 30), COLUMNS - random.uniform(30, SIDE - 30)
    return (
        np.hypot(np.cos(angle) * x + np.sin(angle) * y, flattening * (np.cos(angle) * y - np.sin(angle) * x))
        / size
    )


def sky(random):
    """Return halos, nebulae and shells on an even background. Stars are added when photons are drawn."""
    image = np.exp((random.random() < 0.5) * between(random, 0.02, 0.4) * cloud(random, 3, 4))
    for _ in range(random.choice([0, 1, 1, 1, 2, 2, 3, 6])):
        kind = random.choice(4, p=[0.5, 0.17, 0.2, 0.13])
        if kind == 0:
            glow = (1 + _radius(random, between(random, 2, 40)) ** 2) ** -random.uniform(0.7, 2.5)
        elif kind == 1:
            glow = np.exp(
                -np.minimum(_radius(random, between(random, 3, 60)) ** random.uniform(0.7, 2.5), 30)
            )
        elif kind == 2:
            nebula = cloud(random, random.uniform(1.3, 2.2), 1, stretch=between(random, 1, 4))
            glow = np.exp(random.uniform(0.5, 1.5) * (nebula - 2)) / (
                1 + _radius(random, between(random, 20, 200)) ** 4
            )
        else:
            radius = _radius(random, between(random, 15, 100)) + 0.08 * cloud(random, 2.2, 2)
            glow = _blur(
                (radius < 1) / (1 + between(random, 2, 20) * np.abs(1 - radius)), between(random, 0.7, 3)
            )
            glow = glow * np.exp(0.5 * cloud(random, 1.6, 1))
        if random.random() < 0.3:
            glow = glow * np.exp(between(random, 0.05, 0.5) * cloud(random, 1.8, 1.5))
        image = image + between(random, 1.5, 3000) ** random.uniform(0.6, 1) * glow
    return image


def objects(random):
    """Return a few plain shapes or lines, on a background that may be thousands of times darker."""
    image = np.zeros((SIDE, SIDE), np.float32)
    for _ in range(random.integers(1, 4)):
        kind = random.choice(3, p=[0.36, 0.24, 0.4])
        if kind == 0:
            sizes = between(random, 1, 12), between(random, 150, 600), between(random, 0.003, 0.15)
            shape = _blur(_curves(random, *sizes, between(random, 0.7, 5)), between(random, 0.4, 1.5))
        elif kind == 1:
            shape = _struts(random)
        else:
            shape = _silhouette(random, between(random, 5, 90, random.integers(1, 6)))
        surface = np.exp(_material(random).clip(-2, 1.5)) if random.random() < 0.4 else 1
        image = image + between(random, 0.1, 1) * shape * surface
    image = (
        _blur(image, between(random, 0.15, 2)) if random.random() < 0.6 else np.where(image > 0.03, image, 0)
    )
    floor = between(random, 1e-4, 1) ** random.uniform(0.6, 1) * (random.random() < 0.88)
    return image + floor * np.exp((random.random() < 0.3) * 0.3 * cloud(random, 3, 4))


KINDS = (landscape,) * 10 + (specimen,) * 6 + (sky,) * 3 + (objects,) * 3
DETAILED_KINDS = 13
"""So many of the first `KINDS` are full of edges and texture."""


def scene(seed):
    """Return the scene [SIDE, SIDE] of this `seed`."""
    image = KINDS[seed % len(KINDS)](np.random.default_rng(seed))
    return np.maximum(image, 1e-9).astype(np.float32)
