"""Taking images to a coarser scale and back, with the bins and the patch grid shifted."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._numerics.resampling import bin_sum, mirror, upscale


@dataclass(frozen=True)
class Frame:
    """Shifted, binned copies of images, mirrored out until whole bins and whole patches cover them.

    Stacks of copies are [images, phases, height, width]; the copies in a frame are one batch.
    """

    shape: tuple[int, int]
    binning: int
    patch_size: int
    stride: int
    phases: int

    @property
    def shifts(self) -> list[tuple[int, int]]:
        """Offsets spread evenly over one period of the grid, on a lattice."""
        period = self.binning * self.stride
        if period == 2:
            return [((0, 0), (1, 1), (0, 1), (1, 0))[phase % 4] for phase in range(self.phases)]
        rows = [phase * max(period, self.phases) // self.phases for phase in range(self.phases)]
        slope = max(1, round(period * 0.4))
        return [(row % period, (row * slope + row // period) % period) for row in rows]

    def shrink(self, stack: Tensor) -> Tensor:
        """Bin each phase's copy (or one copy for all of them): [images * phases, rows, columns]."""
        height, width = (self._cover(self.shape[axis] + max(s[axis] for s in self.shifts)) for axis in (0, 1))
        copies = stack.expand(-1, self.phases, -1, -1).unbind(1)
        shifted = [
            mirror(copy, shift, (height, width)) for copy, shift in zip(copies, self.shifts, strict=True)
        ]
        return bin_sum(torch.stack(shifted, 1).flatten(0, 1), self.binning)

    def enlarge(self, binned: Tensor) -> Tensor:
        """Interpolate `binned` [images * phases, rows, columns] back to a stack on the images' own pixels."""
        copies = upscale(binned, self.binning).unflatten(0, (-1, self.phases)).unbind(1)
        height, width = self.shape
        crops = [c[:, y : y + height, x : x + width] for c, (y, x) in zip(copies, self.shifts, strict=True)]
        return torch.stack(crops, 1)

    def _cover(self, length: int) -> int:
        spare = max(0, -(-length // self.binning) - self.patch_size)
        return (self.patch_size + -(-spare // self.stride) * self.stride) * self.binning
