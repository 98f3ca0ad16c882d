"""Lining up a map with the counts: axis by axis by their labels, pixel by pixel by coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._detector.warning import warn
from .axes import KINDS, Label
from .sky import Sky

_SAME_PLACE = 0.1  # of a pixel
_SPECTRAL = set("CSEH")  # what one program calls a channel, another calls a colour or an energy
_REMEDY = "resample it or, if it belongs to the detector's pixels, give it with no coordinates (as in NPY)"


@dataclass(frozen=True)
class Grid:
    """What is known of where the values of an array lie."""

    shape: tuple[int, ...]
    labels: Sequence[Label]
    sky: Sky | None = None
    arcseconds: Sequence[float] = ()
    """The size of a pixel along the rows' axis and the columns', as a FITS header gives it."""
    from_file: bool = False
    """Programs write coordinates that nobody set, so between files a slight mismatch is only a warning."""


def line_up(
    values: Any, own: Grid, counts: Grid, image: Sequence[int], guess: Sequence[int], name: str
) -> Any:
    """Return the map `values` with the axes of `counts`, cropped or shifted to its pixels.

    `image` holds the two axes of the counts' image. `guess` holds the counts' axis for each of the map's, or
    a negative number, for use where the labels do not say. Absent axes get a length of 1.
    """
    places = _places(own, counts, guess, name)
    on_sky = _positions_on_sky(own, counts, places, name)
    for axis, place in places.items():
        if place >= 0:
            positions = on_sky.get(axis)
            values = take_along(values, axis, own, counts, place, positions, place in image, name)
        if place < 0 or values.shape[axis] != counts.shape[place]:
            sides = tuple(counts.shape[side] for side in image)
            raise ValueError(f"{name} has shape {own.shape}: it must be {sides}, or match the whole input")
    values = values[(*(slice(None) if axis in places else 0 for axis in range(len(own.shape))), ...)]
    values = values.transpose(np.argsort(list(places.values())).tolist())
    key = [slice(None) if place in places.values() else None for place in range(len(counts.shape))]
    return values[tuple(key)]


def likeness(first: Label, second: Label) -> tuple[bool, bool]:
    """Whether two axes have the same name, and whether they are of the same kind."""
    return "" != first.name.lower() == second.name.lower(), "Q" != first.kind == second.kind


def _places(own: Grid, counts: Grid, guess: Sequence[int], name: str) -> dict[int, int]:
    """Return the counts' axis for each long axis of the map."""
    long = [axis for axis, length in enumerate(own.shape) if length > 1]
    places: dict[int, int] = {}
    for axis in long:
        merits = {
            place: (length == own.shape[axis], *likeness(own.labels[axis], label), place == guess[axis])
            for place, (label, length) in enumerate(zip(counts.labels, counts.shape, strict=True))
            if place not in places.values()
        }
        options = [place for place, merit in merits.items() if any(merit[1:])]
        if options and any(merits[best := max(options, key=merits.__getitem__)][1:3]):
            places[axis] = best
    rest = [axis for axis in long if axis not in places]
    free = [guess[axis] for axis in rest]
    if set(free) & set(places.values()):  # the labelled axes have moved, and the others make way in order
        free = [place for place in guess if place not in places.values()][-len(rest) :]
    for axis, place in zip(rest, free, strict=True):
        places[axis] = place
        kinds = own.labels[axis].kind, counts.labels[place].kind if place >= 0 else "Q"
        if "Q" not in kinds and kinds[0] != kinds[1] and not set(kinds) <= _SPECTRAL:
            said = f"{name} runs along {KINDS[kinds[0]]} where the data runs along {KINDS[kinds[1]]}"
            if "Z" not in kinds:  # which is what ImageJ, OME and MRC call the axis of any stack
                raise ValueError(f"{said}: rename that axis, or give it with no labels (as in NPY)")
            warn(f"{said}, but is used plane for plane")
    return dict(sorted(places.items()))


def _positions_on_sky(own: Grid, counts: Grid, places: dict[int, int], name: str) -> dict[int, np.ndarray]:
    """Return, for each sky axis of the map, where along it the counts' pixels lie."""
    if own.sky is None or counts.sky is None:
        return {}
    axes = sorted(own.sky.axes, key=lambda axis: places.get(axis, -1))
    if tuple(places.get(axis) for axis in axes) != counts.sky.axes:
        return {}
    shifts = counts.sky.shifts_to(own.sky, counts.shape, swapped=axes[0] > axes[1])
    if not shifts.size or np.ptp(shifts, axis=1).max() > 2 * _SAME_PLACE:
        raise ValueError(
            f"{name} is on another grid of the sky than the data, in its pixel size, its direction or its "
            f"projection: {_REMEDY}"
        )
    starts = dict(zip(axes, shifts.mean(1), strict=True))
    return {axis: start + np.arange(counts.shape[places[axis]]) for axis, start in starts.items()}


def take_along(
    values: Any, axis: int, own: Grid, counts: Grid, place: int, positions: Any, is_side: bool, name: str
) -> Any:
    """Take from `axis` of a map what lies at the counts' coordinates, which may be given as `positions`."""
    label, wanted, length = own.labels[axis], counts.labels[place], own.shape[axis]
    differ = f"{name} and the data have different coordinates along {wanted.name or label.name or place!r}"
    if positions is not None:
        differ += f" (they are {abs(positions[0]):.4g} pixels apart)"
    elif (positions := _positions(label, wanted, own.from_file)) is not None:
        differ += f" ({label.span} against {wanted.span})"
    else:
        if label.has_other_step(wanted) and length == counts.shape[place]:
            warn(f"{differ} ({label.span} against {wanted.span}), but it is used pixel for pixel")
        return values
    index = np.rint(positions)
    inside, in_order = (index >= 0) & (index < length), (np.diff(index) == 1).all()
    covered = inside.any() and in_order if is_side else inside.all()
    if not (covered and np.abs(positions - index).max() <= _SAME_PLACE):
        slight = np.abs(positions - np.arange(len(index))).max() < 1 or positions[0] == 0
        if not (own.from_file and slight and length == len(index)):
            raise ValueError(f"{differ}: {_REMEDY}")
        warn(f"{differ}, but it is used pixel for pixel")
        return values
    if in_order and inside.all():
        return values[(*[slice(None)] * axis, slice(int(index[0]), int(index[-1]) + 1))]
    values = values[(*[slice(None)] * axis, np.clip(index, 0, length - 1).astype(int))]
    if inside.all():
        return values
    is_mask = name.endswith("mask")
    fate = "not masked" if is_mask else "taken as missing"
    warn(f"{differ}: it is shifted to match, and the {(~inside).sum()} lines that it lacks are {fate}")
    cover = inside if is_mask else np.where(inside, 1, np.nan).astype(np.float32)
    return values * cover.reshape(-1, *[1] * (values.ndim - 1 - axis))


def _positions(label: Label, wanted: Label, from_file: bool) -> np.ndarray | None:
    """Return where along `label`, in pixels, each of `wanted` lies: NaN if nowhere, None if unknown."""
    if label.values is None or wanted.values is None:
        return None
    if not (label.is_numeric and wanted.is_numeric):  # the names of channels, for one
        indices = {value: index for index, value in enumerate(label.values.tolist())}
        found = np.array([indices.get(value, np.nan) for value in wanted.values.tolist()], float)
        unrelated = from_file and np.isnan(found).any()
        return None if unrelated or len(indices) < len(label.values) else found
    if not (label.placed and wanted.placed) or (from_file and bool(label.unit) != bool(wanted.unit)):
        return None
    own, sought = label.values.astype(float), wanted.values * wanted.unit_in(label)
    if np.array_equal(own, sought, equal_nan=True):
        return None
    order = np.argsort(own)
    nearest = order[np.rint(np.interp(np.nan_to_num(sought), own[order], np.arange(len(own)))).astype(int)]
    with np.errstate(divide="ignore", invalid="ignore"):
        return nearest + (sought - own[nearest]) / (label.step or np.gradient(own)[nearest])
