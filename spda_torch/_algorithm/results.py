"""What a run learnt."""

from dataclasses import dataclass, field

from torch import Tensor


@dataclass(frozen=True, eq=False)
class ScaleFit:
    """One run of SPDA on one image. Tensors are on the CPU, and describe the run's first phase.

    Attributes
    ----------
    dictionary : [atoms, size, size]
        The atoms at the end, the constant first.
    cardinality : [rows, columns]
        Atoms used, besides the constant, by the patch at each place of the binned patch grid.
    groups : [rows, columns], or None
        The number of the group that each patch ended in. Kept with ``history=True``.
    history : tuple of [height, width]
        The estimate, in photons, after each pass's first coding and after each round.
        Kept with ``history=True``.
    """

    dictionary: Tensor
    cardinality: Tensor
    groups: Tensor | None = None
    history: tuple[Tensor, ...] = ()


@dataclass(frozen=True, eq=False)
class Fit:
    """What was learnt from one image, or one tile of a large one.

    Attributes
    ----------
    scales
        Each chosen candidate's share of the result, averaged over the photons. The shares sum to one.
    runs
        The runs of SPDA among them, by the same labels.
    held_out_gain
        Log-likelihood of photons that the estimate did not see, above that of a flat image, in nats
        a photon. None where no photons were held out.
    sources
        Compact sources that were fitted apart from their background.
    """

    scales: dict[str, float]
    runs: dict[str, ScaleFit] = field(default_factory=dict)
    held_out_gain: float | None = None
    sources: int = 0


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that a run chooses from its data, frozen so that other images can be treated alike."""

    tensors: dict[str, Tensor]
