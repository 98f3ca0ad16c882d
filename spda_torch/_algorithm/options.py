"""How to run, apart from a method's settings."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from torch import Tensor


@dataclass(frozen=True)
class Options:
    """How to run, apart from the method's settings."""

    seed: int = 0
    history: bool = False  # keep the estimate of every round
    shared: bool = False  # learn one dictionary and one choice of scales from the whole batch
    advance: Callable[[float], None] = lambda share: None  # told each further share of the work done
    psf: Tensor | None = None  # [1 or images, rows, columns]: odd sides, centred, non-negative, of sum 1
    volume_psf: Tensor | None = None  # [slices, rows, columns], likewise; for a cube, in place of `psf`

    @property
    def sharpens(self) -> bool:
        """Whether the estimate is to be of the scene, before it was blurred."""
        return self.psf is not None or self.volume_psf is not None

    def part(self, share: float) -> "Options":
        """Return the options for a `share` of the work."""
        return replace(self, advance=lambda done: self.advance(done * share))

    def quiet(self) -> "Options":
        """Return the options for work whose progress is not reported."""
        return replace(self, advance=lambda done: None)

    @contextmanager
    def completed(self) -> Iterator["Options"]:
        """Yield these options, and afterwards report whatever is left of their work as done."""
        shares = []

        def advance(share: float) -> None:
            shares.append(share)
            self.advance(share)

        yield replace(self, advance=advance)
        self.advance(max(0, 1 - sum(shares)))
