"""Lining up a PSF with the counts: its axes, their directions and the size of its pixels."""

from collections.abc import Sequence

import numpy as np

from .._detector.warning import warn
from .axes import SAME_SIZE, Label
from .grids import Grid, likeness, take_along

_SAME_DIRECTION = 0.05  # radians


def line_up_psf(
    kernels: np.ndarray, own: Grid, sides: Sequence[int], counts: Grid, axes: Sequence[int], name: str
) -> np.ndarray:
    """Return `kernels` as [..., rows, columns], running as the counts do, once their pixels are checked.

    `axes` holds the counts' joint axis, if any, and then the two of their image. `sides` holds the kernels'
    axes along those two, unless the labels have them the other way round.
    """
    *joint, rows, columns = axes

    def match(axis: int, place: int) -> int:
        return sum(likeness(own.labels[axis], counts.labels[place]))

    sides = max(sides, sides[::-1], key=lambda pair: match(pair[0], rows) + match(pair[1], columns))
    others = [axis for axis in range(kernels.ndim) if axis not in sides]
    signs = _on_sky(own, sides, counts, (rows, columns), name)
    if joint and others:
        others.sort(key=lambda axis: match(axis, joint[0]))
        if match(others[-1], joint[0]) and own.shape[others[-1]] > 1:
            kernels = take_along(kernels, others[-1], own, counts, joint[0], None, False, name)
    its, ours = [own.labels[axis] for axis in sides], [counts.labels[rows], counts.labels[columns]]
    if any(map(Label.has_other_step, its, ours)):
        warn(  # only a doubt, as many programs write a pixel size that nobody set
            f"{name} gives another pixel size, {_size(its)} against the image's {_size(ours)}, but is used "
            "pixel for pixel: if both sizes are right, resample it"
        )
    for axis, first, second in zip(sides, its, ours, strict=True):
        if signs.get(axis, (first.step or 0.0) * (second.step or 0.0) * (first.placed and second.placed)) < 0:
            # The centre of an even side is at half its length, and must stay there.
            padding = [(0, int(other == axis and side % 2 == 0)) for other, side in enumerate(kernels.shape)]
            kernels = np.flip(np.pad(kernels, padding), axis)
    return kernels.transpose(*others, *sides)


def _size(labels: Sequence[Label]) -> str:
    return " x ".join(f"{abs(label.step or 0):.4g}" for label in labels[::-1]) + f" {labels[0].unit}".rstrip()


def _on_sky(
    own: Grid, sides: Sequence[int], counts: Grid, image: Sequence[int], name: str
) -> dict[int, float]:
    """Check the pixels' size on the sky. Return a negative number for each side that runs the other way."""
    steps = [
        3600 * grid.sky.matrix()[:, np.argsort(axes)]
        if grid.sky and set(axes) == set(grid.sky.axes)
        else np.diag(grid.arcseconds)
        for grid, axes in ((own, sides), (counts, image))
    ]
    if not all(map(np.size, steps)):
        return {}
    its, ours = (np.hypot(*matrix) for matrix in steps)
    if not np.allclose(its, ours, rtol=SAME_SIZE, atol=0):
        raise ValueError(
            f"{name} has another pixel size, {its[1]:.4g} x {its[0]:.4g} arcseconds against the image's "
            f"{ours[1]:.4g} x {ours[0]:.4g}: resample it to the image's pixels"
        )
    if not (own.sky and counts.sky):
        return {}
    turn, frames = (
        np.linalg.solve(*steps),
        [set(sky.wcs.world_axis_physical_types) for sky in (own.sky, counts.sky)],
    )
    if frames[0] == frames[1] and np.allclose(np.abs(turn), np.eye(2), atol=_SAME_DIRECTION):
        return dict(zip(sides, np.diag(turn), strict=True))
    warn(f"{name} is turned on the sky against the data, but is used as it is: unless it is round, rotate it")
    return {}
