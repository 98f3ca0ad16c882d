"""Lining up a PSF with the counts: its axes, their directions and the size of its pixels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._detector.warning import warn
from .axes import SAME_SIZE, Label
from .grids import Grid, likeness, take_along

_SAME_DIRECTION = 0.05  # radians


class Roles(NamedTuple):
    """What the axes of the counts are."""

    image: Sequence[int]
    joint: int | None
    channel: int | None


def line_up_psf(
    kernels: np.ndarray, own: Grid, sides: Sequence[int], counts: Grid, roles: Roles, volume: bool, name: str
) -> np.ndarray:
    """Return `kernels` as [channels, planes, rows, columns], or fewer, running as the counts do.

    `sides` holds their axes along the counts' image, unless the labels have those the other way round.
    The planes of a `volume` are its slices, of which only the spacing is checked.
    """

    def match(axis: int, place: int | None) -> int:
        return 0 if place is None else sum(likeness(own.labels[axis], counts.labels[place]))

    sides = max(sides, sides[::-1], key=lambda pair: sum(map(match, pair, roles.image)))
    others = [axis for axis, length in enumerate(own.shape) if axis not in sides and length > 1]
    others.sort(key=lambda axis: match(axis, roles.joint) - match(axis, roles.channel))
    for axis in others:
        for place in (roles.channel, None if volume else roles.joint):
            if place is not None and match(axis, place):
                kernels = take_along(kernels, axis, own, counts, place, None, False, name)
    only_channels = len(others) == 1 and match(others[0], roles.channel) > match(others[0], roles.joint)
    pairs = dict(zip(sides, roles.image, strict=True))
    _check_steps("pixel size", dict(reversed(pairs.items())), own, counts, name)
    if volume and others and roles.joint is not None and not only_channels:
        pairs[others[-1]] = roles.joint
        _check_steps("slice spacing", {others[-1]: roles.joint}, own, counts, name)
    signs = _on_sky(own, sides, counts, roles.image, name)
    for axis, place in pairs.items():
        its, ours = own.labels[axis], counts.labels[place]
        if signs.get(axis, (its.step or 0.0) * (ours.step or 0.0) * (its.placed and ours.placed)) < 0:
            # The centre of an even side is at half its length, and must stay there.
            padding = [(0, int(other == axis and side % 2 == 0)) for other, side in enumerate(kernels.shape)]
            kernels = np.flip(np.pad(kernels, padding), axis)
    kernels = np.moveaxis(kernels, [*others, *sides], range(-len(others) - 2, 0))
    kernels = kernels.reshape(kernels.shape[-len(others) - 2 :])
    return kernels[:, None] if only_channels and roles.joint is not None else kernels


def _check_steps(what: str, pairs: dict[int, int], own: Grid, counts: Grid, name: str) -> None:
    """Only a warning, as many programs write a size that nobody set."""
    its, ours = [own.labels[axis] for axis in pairs], [counts.labels[place] for place in pairs.values()]
    if any(map(Label.has_other_step, its, ours)):
        sizes = [" x ".join(f"{abs(label.step or 0):.4g}" for label in labels) for labels in (its, ours)]
        warn(
            f"{name} gives another {what}, {sizes[0]} {its[0].unit} against the image's {sizes[1]} "
            f"{ours[0].unit}, but is used as it is: if both are right, resample it"
        )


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
    turn = np.linalg.solve(*steps)
    frames = [set(sky.wcs.world_axis_physical_types) for sky in (own.sky, counts.sky)]
    if frames[0] == frames[1] and np.allclose(np.abs(turn), np.eye(2), atol=_SAME_DIRECTION):
        return dict(zip(sides, np.diag(turn), strict=True))
    warn(f"{name} is turned on the sky against the data, but is used as it is: unless it is round, rotate it")
    return {}
