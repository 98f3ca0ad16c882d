"""Sparse codes of groups of patches."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from torch import Tensor

from .chunks import chunks


class Code(NamedTuple):
    """Groups of one size and one cardinality. The constant atom is implied."""

    members: Tensor  # [groups, patches], names of patches
    support: Tensor  # [groups, atoms], rows of all the images' dictionaries stacked
    coefficients: Tensor  # [groups, atoms, patches]

    def select(self, groups: Tensor | slice) -> "Code":
        """Keep some groups; a slice shares memory with the whole."""
        return Code(self.members[groups], self.support[groups], self.coefficients[groups])

    def atoms(self, dictionary: Tensor) -> Tensor:
        """Copy each group's atoms [groups, atoms, pixels] out of `dictionary` [images, atoms, pixels]."""
        rows = dictionary.flatten(0, 1).index_select(0, self.support.flatten())
        return rows.view(*self.support.shape, dictionary.shape[2])


def pieces(codes: Iterable[Code], pixels: int) -> Iterator[Code]:
    """Go through `codes` in chunks that share their memory."""
    for code in codes:
        groups, cardinality, patches = code.coefficients.shape
        for part in chunks(groups, max(patches, cardinality**2 // 2) * pixels):
            yield code.select(part)
