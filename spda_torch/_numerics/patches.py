"""Overlapping patches of a batch of images: unfold, fold, and short descriptors for matching.

A patch is named by the position of its top left pixel in the column-stacked batch,
``(image * width + column) * height + row``.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .chunks import accumulate


def patch_grid(images: Tensor, size: int, stride: int = 1) -> Tensor:
    """Name the patches of `images` [batch, height, width]: [batch, rows, columns]."""
    batch, height, width = images.shape
    names = torch.arange(images.numel(), device=images.device).view(batch, width, height).mT
    return names[:, : height - size + 1 : stride, : width - size + 1 : stride]


class Unfolded:
    """Any patch of `images` [batch, height, width], in `size` times their memory rather than its square.

    With `binning`, a divisor of `size`, each patch comes as the sums of its blocks of that side.
    """

    def __init__(self, images: Tensor, size: int, binning: int = 1) -> None:
        side, self._height, self._binning = size // binning, images.shape[1], binning
        self._rows = -(-self._height // binning)
        images = F.pad(images, (0, size - 1, 0, (self._rows + 1) * binning - 1 - self._height))
        if binning > 1:
            images = F.avg_pool2d(images[:, None], binning, stride=1, divisor_override=1)[:, 0]
        # With each pixel's next neighbours in a row stored down the columns, a patch is one run.
        strips = images.unfold(2, size - binning + 1, 1)[..., ::binning].unflatten(1, (self._rows, binning))
        self._runs = strips.permute(0, 3, 2, 1, 4).contiguous().view(-1).unfold(0, side * side, side)

    def __getitem__(self, names: Tensor) -> Tensor:
        """Copy out the patches `names` [...]: [..., pixels]."""
        runs = names.flatten()
        if self._binning > 1:
            column, row = runs // self._height, runs % self._height
            runs = (column * self._binning + row % self._binning) * self._rows + row // self._binning
        return self._runs.index_select(0, runs).view(*names.shape, -1)


class Folded:
    """The weighted average of patches put back where they came from, in images shaped as `like`."""

    def __init__(self, like: Tensor, size: int) -> None:
        self._shape, self._size = like.mT.shape, size
        # Each column of a patch is summed in a plane of its own, so that threads can share the work.
        self._planes, self._weights = like.new_zeros(size, like.numel()), like.new_zeros(like.numel())
        self._rows = torch.arange(size, device=like.device)

    def add(self, names: Tensor, patches: Tensor, weights: Tensor | None = None) -> None:
        """Add `patches` [..., pixels] at `names` [...] with `weights` [...], or ones."""
        if weights is None:
            weights = torch.ones_like(patches[..., 0])
        else:
            patches = patches * weights[..., None]
        accumulate(self._planes.T, (names[..., None] + self._rows).flatten(), patches.reshape(-1, self._size))
        accumulate(self._weights, names.flatten(), weights.flatten())

    def average(self, fallback: Tensor) -> Tensor:
        """Return the images [batch, height, width], with `fallback` where no patch has weight."""
        reach = self._size - 1
        weights = F.pad(self._weights.view(self._shape), (reach, 0, reach, 0))
        for axis in (1, 2):
            weights = weights.double().unfold(axis, self._size, 1).sum(-1)
        # Each plane is read one more column back. What wraps around is a last column, where no patch starts.
        pixels = self._planes.shape[1]
        sums = self._planes.as_strided(self._planes.shape, (pixels - self._shape[2], 1)).sum(0)
        average = sums.view(self._shape) / weights.to(sums.dtype)
        return torch.where(weights.mT > 0, average.mT, fallback).contiguous()


class Block(NamedTuple):
    """The observed patches of some groups."""

    counts: Tensor  # [groups, patches, pixels]
    exposure: Tensor | None  # the same shape; None stands for ones

    def expose(self, rate: Tensor) -> Tensor:
        """Turn a rate [groups, patches, pixels] into expected counts."""
        return rate if self.exposure is None else rate * self.exposure


class Observed:
    """The patches of `counts` [batch, height, width] and of their `exposure`.

    Each image has a dictionary of its own or, given fewer `dictionaries`, they take turns.
    With `binning`, patches of `size` are seen as the sums of their blocks of that side.
    """

    def __init__(
        self,
        counts: Tensor,
        exposure: Tensor | None,
        size: int,
        dictionaries: int | None = None,
        binning: int = 1,
    ) -> None:
        self._dictionaries = dictionaries or len(counts)
        self.counts, self.size, self.pixels = counts, size // binning, (size // binning) ** 2
        self._counts = Unfolded(counts, size, binning)
        self._exposure = None if exposure is None else Unfolded(exposure / binning**2, size, binning)

    def __getitem__(self, members: Tensor) -> Block:
        """Copy out the patches `members` [groups, patches]."""
        return Block(self._counts[members], self.exposure(members))

    def exposure(self, members: Tensor) -> Tensor | None:
        """Copy out the exposure alone."""
        return None if self._exposure is None else self._exposure[members]

    def owner_of(self, members: Tensor) -> Tensor:
        """Say which dictionary each of the groups `members` [groups, patches] uses: [groups]."""
        images = members[:, 0] // self.counts[0].numel()
        return images if self._dictionaries == len(self.counts) else images % self._dictionaries


def dct_basis(size: int, like: Tensor) -> Tensor:
    """Return the orthonormal DCT-II [frequencies, size], on the device and in the dtype of `like`."""
    steps = torch.arange(size, device=like.device, dtype=like.dtype)
    return F.normalize(torch.cos(math.pi / size * steps[:, None] * (steps + 0.5)), dim=1)


def describe(images: Tensor, size: int, frequencies: int, stride: int = 1) -> Tensor:
    """Return each patch's lowest DCT coefficients: [batch, rows, columns, frequencies ** 2].

    Distances between these are those between smooth patches, and exact with `size` frequencies.
    """
    basis = dct_basis(size, images)[:frequencies].T
    across = images.unfold(2, size, stride).contiguous() @ basis
    down = basis.T @ across.flatten(2).unfold(1, size, stride).mT.contiguous()
    return down.unflatten(3, (-1, basis.shape[1])).transpose(2, 3).flatten(3)
