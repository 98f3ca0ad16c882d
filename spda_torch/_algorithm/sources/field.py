"""Sources that are fitted together, each in a window of its own, and the loop that drops the false ones."""

from abc import ABC, abstractmethod
from typing import TypeVar

import torch
from torch import Tensor

from ..._numerics.chunks import accumulate
from ..._numerics.resampling import total

_Field = TypeVar("_Field", bound="Field")


class Windows:
    """Square windows around the pixels `places` [sources, 3] of images shaped as `like`."""

    def __init__(self, places: Tensor, like: Tensor, radius: int) -> None:
        self._like = like
        _, height, width = like.shape
        steps = torch.arange(-radius, radius + 1, device=like.device)
        rows, columns = places[:, 1, None, None] + steps[:, None], places[:, 2, None, None] + steps
        self._inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        self._pixels = ((places[:, 0, None, None] * height + rows) * width + columns) * self._inside

    def cut(self, images: Tensor) -> Tensor:
        return images.flatten()[self._pixels] * self._inside

    def paste(self, windows: Tensor) -> Tensor:
        sums = self._like.new_zeros(self._like.numel())
        accumulate(sums, self._pixels.flatten(), (windows * self._inside).flatten())
        return sums.view_as(self._like)


class Field(ABC):
    """Sources at `places` [sources, 3] in `counts` [images, height, width].

    The other tensors are windows [sources, side, side]: `rate` is each source's own, `ground` that of its
    background, and `others` that of its neighbours.
    """

    rate: Tensor
    ground: Tensor
    others: Tensor

    def __init__(self, counts: Tensor, exposure: Tensor, places: Tensor, radius: int) -> None:
        self.counts, self.exposure, self.places = counts, exposure, places
        self.windows = Windows(places, counts, radius)
        self.window_counts, self.window_exposure = self.windows.cut(counts), self.windows.cut(exposure)
        self.steps = torch.arange(-radius, radius + 1, device=counts.device, dtype=counts.dtype)

    @abstractmethod
    def vet(self) -> Tensor:
        """Say which fits [sources] are of true sources."""

    @abstractmethod
    def refitted(self: _Field, kept: Tensor, disturbed: Tensor) -> _Field:
        """Return a field of the `kept` [sources]. Those that are not `disturbed` must stay as they are."""

    @property
    def number(self) -> Tensor:
        """The sources in each image [images]."""
        return torch.bincount(self.places[:, 0], minlength=len(self.counts))

    def beside(self, flags: Tensor) -> Tensor:
        """Say which [sources] share their image with one that has its flag set."""
        images = self.places[:, 0]
        return images.new_zeros(len(self.counts)).index_add_(0, images, flags.long())[images] > 0

    def under_source(self, windows: Tensor) -> Tensor:
        """Return the mean [sources, 1, 1] of `windows`, weighted by each source's own light."""
        return total(self.rate * windows) / total(self.rate)

    def _set_rate(self, rate: Tensor) -> None:
        self.rate, self.others = rate, (self.windows.cut(self.windows.paste(rate)) - rate).clamp_min(0)


def sift(field: _Field, established: Tensor | None = None) -> _Field | None:
    """Drop the false sources of `field`. Those that are `established` [sources] are the last to go.

    A false one may have hidden the edge or line on which another lies, so the rest are fitted again.
    """
    established = (
        torch.zeros_like(field.places[:, 0], dtype=torch.bool) if established is None else established
    )
    while not (accepted := field.vet()).all():
        hopeful = field.beside(accepted) & field.beside(~accepted & ~established)
        if not (kept := accepted | (established & hopeful)).any():
            return None
        field, established = field.refitted(kept, field.beside(~accepted)), established[kept]
    return field


def deviance(counted: Tensor, expected: Tensor) -> Tensor:
    """Return how far the log-likelihood of each window falls short of a perfect fit, in nats."""
    return total(torch.xlogy(counted, counted / expected.clamp_min(1e-12)) - counted + expected)
