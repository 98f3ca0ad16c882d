"""What every format reads into and writes from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._labels.axes import KINDS, MOST_COLOURS, Label, letters_of, spacing_of, unit_size, warn_of_sides
from .._labels.grids import Grid
from .errors import FormatError


@dataclass(frozen=True)
class Image:
    """An array as a file stores it, with what must survive denoising."""

    data: np.ndarray
    """A Dask array in place of NumPy's, if the image was read lazily."""
    axes: str = ""
    """A letter of `axes.KINDS` for each axis, or empty if the file does not say which are the image."""
    spacing: dict[str, float] = field(default_factory=dict)
    """Step along X, Y and Z in micrometres and along T in seconds, where known."""
    labels: tuple[Label, ...] = ()
    """The file's own name and coordinates for each axis, or empty if it has none."""
    channels: tuple[str, ...] = ()
    """A name for each index along C, or empty."""
    signal: dict[str, Any] = field(default_factory=dict)
    """An electron microscope's "signal_type" and "beam_energy" in keV, where known."""
    missing: np.ndarray | None = None
    """True where the file marks a value as absent. Broadcasts to `data`."""
    alpha: np.ndarray | None = None
    """Opacity from 0 to 1, [height, width]."""
    native: dict[str, Any] = field(default_factory=dict)
    """Metadata that only the source format can hold, under that format's name."""
    only_native: tuple[str, ...] = ()
    """The parts of `native` whose loss deserves a warning, such as "the WCS"."""
    sides: tuple[int, int] | None = None
    """The axes to denoise along, if the user chose others than Y and X. `with_planes` ends that choice."""

    @classmethod
    def labelled(
        cls,
        data: np.ndarray,
        labels: Sequence[Label],
        kinds: Sequence[str] | None = None,
        image_axes: Sequence[int] | None = None,
        **fields: Any,
    ) -> "Image":
        """An image whose pixel size follows from `labels`, as do `kinds` and `image_axes` by default."""
        kinds = kinds or [label.kind for label in labels]
        letters = letters_of(kinds, data.shape, image_axes)
        spacing = spacing_of(letters, labels) | fields.pop("spacing", {})
        # With nothing to go on, the last two axes are a guess, which `with_channel_axis` may question.
        known = image_axes or set(kinds) != {"Q"} or not letters.endswith("YX")
        return cls(data, letters if known else "", spacing, tuple(labels), **fields)

    @property
    def letters(self) -> str:
        """`axes`, taking the last two as the image where the file does not say."""
        return self.axes or "YX".rjust(self.data.ndim, "Q")

    @property
    def image_axes(self) -> tuple[int, int]:
        return self.sides or (self.letters.index("Y"), self.letters.index("X"))

    @property
    def leading_axes(self) -> list[int]:
        return [axis for axis in range(self.data.ndim) if axis not in self.image_axes]

    @property
    def names(self) -> tuple[str, ...]:
        """What to call each axis: the file's own name, else its kind's, else nothing."""
        own = [label.name for label in self.labels] or [""] * self.data.ndim
        return tuple(name or KINDS.get(letter, "") for name, letter in zip(own, self.letters, strict=True))

    @property
    def has_own_names(self) -> bool:
        """Whether the file itself calls the axes something that tells which are the image."""
        return bool(self.axes) and any(label.name for label in self.labels)

    def label(self, axis: int) -> Label:
        """The name and coordinates of `axis`, made from `spacing` if the file gave no more than that."""
        letter, name = self.letters[axis], self.names[axis]
        own = replace(self.labels[axis], name=name) if self.labels else Label(name)
        if letter not in self.spacing or (own.values is not None and own.unit):
            return own
        return Label.even(name, self.data.shape[axis], self.spacing[letter], "s" if letter == "T" else "um")

    def coordinates_beyond_spacing(self) -> list[int]:
        """The axes whose coordinates a pixel size cannot express: energies, lifetimes, reciprocal space."""
        return [
            axis
            for axis, (letter, label) in enumerate(zip(self.letters, self.labels, strict=False))
            if self.data.shape[axis] > 1 and not label.only_indices
            if not (letter in self.spacing and unit_size(label.unit, letter))
        ]

    def grid(self) -> Grid:
        """All that the file says of where its values lie, for comparing it with another."""
        labels, sky = [self.label(axis) for axis in range(self.data.ndim)], None
        own = self.labels or [Label()] * self.data.ndim
        if "fits" in self.native:
            labels, sky = self.native["fits"].coordinates(self.data.shape) or (labels, None)
            own = labels if sky else own
        for axis, letter in enumerate(self.letters):
            # Any file has a Y and an X, so those letters say nothing of which axis is which.
            kind = letter if letter in KINDS and letter not in "YX" else own[axis].kind
            labels[axis] = replace(labels[axis], name=own[axis].name, letter=kind)
            if letter == "C" and len(self.channels) == self.data.shape[axis]:
                labels[axis] = Label(own[axis].name, "", np.array(self.channels), kind)
        return Grid(self.data.shape, labels, sky, (self.arcseconds() or ())[::-1], from_file=True)

    def arcseconds(self) -> tuple[float, ...] | None:
        """The width and height of a pixel on the sky, if a FITS header gives them."""
        if "fits" not in self.native:
            return None
        rows, columns = (self.data.ndim - axis for axis in self.image_axes)  # FITS counts from the last.
        return self.native["fits"].arcseconds((columns, rows))

    def find_axis(self, wanted: str | int, flag: str) -> int:
        """The axis with this number, or this name: the file's own, its kind's or its letter."""
        text, ndim = str(wanted).strip().lower(), self.data.ndim
        if text.removeprefix("-").isdecimal():
            if -ndim <= int(text) < ndim:
                return int(text) % ndim
        else:
            kinds = [KINDS.get(letter, "") for letter in self.letters]
            for names in (self.names, kinds, self.letters):
                found = [axis for axis, name in enumerate(names) if name and name.lower() == text]
                if len(found) == 1:
                    return found[0]
        listing = ", ".join(
            f"{axis} or {name!r} ({length} long)" if name else f"{axis} ({length} long)"
            for axis, (name, length) in enumerate(zip(self.names, self.data.shape, strict=True))
        )
        raise FormatError(f"has no single axis {wanted!r}: give {flag} one of {listing}")

    def taking_as_image(self, rows: int, columns: int) -> "Image":
        """The same array, to be denoised along these two axes. It keeps any names that the file gave them."""
        if self.axes:
            return replace(self, sides=(rows, columns))
        letters = ["Q"] * self.data.ndim
        letters[rows], letters[columns] = "YX"
        return replace(self, axes="".join(letters))

    def with_channel_axis(self, axis: int | None) -> "Image":
        """Take `axis` as channels, and the last two of the others as the image."""
        ndim = self.data.ndim
        if axis is None:
            if self.letters.endswith("QYX") and self.data.shape[-1] <= MOST_COLOURS < self.data.shape[-2]:
                raise FormatError(
                    f"shape {self.data.shape} looks like channels last: pass --channel-axis -1 if it is, "
                    "or --channel-axis 0 for a stack of narrow images"
                )
            return self
        if ndim < 3 or not -ndim <= axis < ndim:
            raise FormatError(f"shape {self.data.shape} has no channel axis {axis}: check --channel-axis")
        if self.axes and axis % ndim not in self.image_axes:
            return self
        others = "YX".rjust(ndim - 1, "Q")
        image = replace(self, axes=others[: axis % ndim] + "C" + others[axis % ndim :])
        if self.axes != "YXS":  # TIFF calls a short last axis colour, whatever it is.
            warn_of_sides(self.letters, image.image_axes, "check --channel-axis")
        return image

    def values(self) -> np.ndarray:
        """The data, NaN where missing."""
        if self.missing is None or not self.missing.any():
            return self.data
        return np.where(self.missing, np.float32("nan"), self.data)

    def arrange(self, array: np.ndarray) -> np.ndarray:
        """View `array`, which has the axes of `data`, as [..., height, width]."""
        return np.moveaxis(array, self.image_axes, (-2, -1))

    def planes(self) -> np.ndarray:
        return self.arrange(self.values())

    def with_planes(self, planes: np.ndarray) -> "Image":
        """The same image holding other values, given as [..., height, width]."""
        return replace(self, data=np.moveaxis(planes, (-2, -1), self.image_axes), missing=None, sides=None)

    def transposed(self, order: Sequence[int]) -> "Image":
        """The same image with its axes in another order."""
        missing = self.missing
        return replace(
            self,
            data=self.data.transpose(order),
            axes="".join(self.letters[axis] for axis in order),
            labels=tuple(self.labels[axis] for axis in order) if self.labels else (),
            missing=None if missing is None else np.broadcast_to(missing, self.data.shape).transpose(order),
        )

    def with_image_axes(self, where: tuple[int, int]) -> "Image":
        """The same image with Y and X moved to `where`."""
        order = self.leading_axes
        for position, axis in zip(where, self.image_axes, strict=True):
            order.insert(position % self.data.ndim, axis)
        return self.transposed(order)

    def without_alpha(self) -> "Image":
        """Take the last sample of [height, width, samples] as opacity. Invisible pixels are missing."""
        colour, alpha = self.data[..., :-1], self.data[..., -1]
        opacity = alpha / np.float32(np.iinfo(alpha.dtype).max)
        if colour.shape[-1] == 1:
            return replace(self, data=colour[..., 0], axes="YX", alpha=opacity, missing=alpha == 0)
        return replace(self, data=colour, alpha=opacity, missing=alpha[..., None] == 0)
