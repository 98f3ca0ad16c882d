"""How large the tiles of a job are, how far they overlap, and how much memory they take."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .._algorithm import pipeline
from .._algorithm.settings import AutoSettings, Settings
from .footprint import image_bytes
from .psf import Psf
from .solvers import Learning
from .tiles import MOST_OVERLAP, Span, Tile, grid, spans

_GPU_PIXELS = 2**23  # read at once for a GPU; they wait on the host, in a few planes of float64
_PLAIN_BYTES = 32  # for each pixel that only waits its turn on the device
_VOXEL_BYTES = 500  # what the algorithm takes for each voxel of a cube


class CubeLimits(NamedTuple):
    """The most of a cube that is solved at once, and what neighbouring tiles share."""

    voxels: int
    side: int
    overlap: int
    planes: int
    plane_overlap: int


CUBE = CubeLimits(voxels=2**22, side=256, overlap=32, planes=128, plane_overlap=16)
"""That is about 2 GB. Tiles overlap less than an image's, which are larger."""


class Tiling(NamedTuple):
    """How images or cubes are cut, and what decides the memory that a tile takes."""

    side: int
    overlap: int  # even, so that Dask can add half of it to each side of a chunk
    settings: Settings | AutoSettings | None = None  # None for a solver that takes its images one by one
    given_atoms: int = 0
    margin: int = 0  # the part of the overlap, at a tile's edge, that has no weight
    cube: CubeLimits | None = None  # None without a joint axis
    depth: int = 0  # planes over which a PSF spreads light

    @classmethod
    def of(cls, learning: Learning, psf: Psf | None = None) -> "Tiling":
        atoms = 0 if learning.atoms is None else len(learning.atoms)
        side, overlap, cube = pipeline.tile_side(learning.settings), pipeline.TILE_OVERLAP, None
        if learning.joint:
            side, overlap, cube = min(side, CUBE.side), CUBE.overlap, CUBE
        # A tile takes light from beyond its edge for its own, so what it finds there is not used.
        margin = 0 if psf is None else psf.margin(side, (int(MOST_OVERLAP * side) - overlap) // 2)
        return cls(
            side, overlap + 2 * margin, learning.settings, atoms, margin, cube, psf.depth if psf else 0
        )

    def spans(self, shape: Sequence[int]) -> list[list[Span]]:
        """Cut the last axes of `shape`: a cube's planes, then the rows and the columns."""
        side, along = self.side, []
        if self.cube is not None:
            # Planes come first, as they gain the most, but a wide overlap needs a tile to match.
            least_side = math.ceil(self.overlap / MOST_OVERLAP)
            least_area = math.prod(min(length, least_side) for length in shape[-2:])
            most_planes = min(self.cube.planes, self.cube.voxels // least_area)
            # A wide-field PSF has as much light in every slice, so its margin takes what room there is.
            fade = self.cube.plane_overlap // 4 * 2
            margin = max(0, min(self.depth, (int(MOST_OVERLAP * most_planes) - fade) // 2))
            along = [spans(shape[-3], most_planes, max(self.cube.plane_overlap, fade + 2 * margin), margin)]
            area = self.cube.voxels // max(span.size for span in along[0])
            side = min(side, max(math.isqrt(area), area // min(shape[-2:])))
        return [*along, *(spans(length, side, self.overlap, self.margin) for length in shape[-2:])]

    def cover(self, shape: Sequence[int]) -> list[Tile]:
        """Return the tiles of an array of images, or of cubes."""
        return list(grid(shape, *self.spans(shape)))

    def tile_bytes(self, shape: Sequence[int]) -> int:
        if self.settings is None:
            return _PLAIN_BYTES * math.prod(shape)
        if self.cube is not None:
            return _VOXEL_BYTES * math.prod(shape)
        return image_bytes(self.settings, self.given_atoms, (shape[0], shape[1]), self.margin > 0)

    def most_tiles(self, shape: Sequence[int], on_gpu: bool) -> int:
        """Return how many tiles of `shape` to read at once. The device's memory may split them further."""
        if self.cube is not None:  # its planes are the algorithm's batch
            return 1
        return max(1, (_GPU_PIXELS if on_gpu else self.side**2) // math.prod(shape))
