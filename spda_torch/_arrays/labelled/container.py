"""What `denoise_labelled` needs to know of each kind of labelled array."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any


class Container(ABC):
    """A user's labelled array, which is never changed. Axes are numbered as in its bare array."""

    def __init__(self, data: Any) -> None:
        self.data = data

    @abstractmethod
    def values(self) -> Any:
        """Return the bare NumPy or Dask array, masked where the container says that pixels are missing."""

    @abstractmethod
    def names(self) -> Sequence[Hashable | None]:
        """Return the name of each axis, or None for one that has none."""

    @abstractmethod
    def image_axes(self, taken: set[int]) -> list[int] | None:
        """Return the two axes that the labels mark as the image, or None if they do not say.

        `taken` holds the axes that the caller has named as something else.
        """

    @abstractmethod
    def bare_map(self, value: Any, name: str) -> Any:
        """Return the argument `name` (mask, exposure, gain or offset) as `denoise` takes it for `values`."""

    @abstractmethod
    def bare_psf(self, psf: Any, image_axes: Sequence[int]) -> Any:
        """Return the PSF as `denoise` takes it, with the axes that its labels mark as the image last."""

    @abstractmethod
    def relabel(self, estimate: Any, exposure: Any, deblurred: bool) -> Any:
        """Return a new container of `estimate`, less what was true only of the counts.

        `exposure` is as the user gave it. If it has a unit, the result is per that unit.
        """
