"""SPDA at one scale: shift and bin, run Algorithm 3, and interpolate back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._numerics.learning import normalise
from ..._numerics.model import Model, Poisson
from ..._numerics.patches import patch_grid
from ..._numerics.resampling import blur, local_rate, match_flux
from ..results import ScaleFit
from ..settings import Settings
from .algorithm import State, spda
from .atoms import SHIPPED_SIZE, analytic_atoms, shipped_atoms
from .frames import Frame


@dataclass(frozen=True)
class Options:
    """How to run, apart from the method's settings."""

    seed: int = 0
    history: bool = False  # keep the estimate of every round
    shared: bool = False  # learn one dictionary and one choice of scales from the whole batch
    advance: Callable[[float], None] = lambda share: None  # told each further share of the work done

    def part(self, share: float) -> "Options":
        """Return the options for a `share` of the work."""
        return replace(self, advance=lambda done: self.advance(done * share))


class Run(NamedTuple):
    """The outcome of one scale."""

    estimates: Tensor  # [images, phases, height, width]
    fits: list[ScaleFit]


def run_scale(
    counts: Tensor,
    exposure: Tensor | None,
    settings: Settings,
    atoms: Tensor | None,
    options: Options,
    model: Model | None = None,
) -> Run:
    """Denoise `counts` [images, 1 or phases, height, width], whose `exposure` is [images, height, width].

    Each phase starts from `atoms` [atoms, size, size] or, without, from the built-in dictionary.
    """
    size, area = settings.patch_size, settings.binning**2
    frame = Frame(
        (counts.shape[2], counts.shape[3]), settings.binning, size, settings.stride, settings.phases
    )
    binned = frame.shrink(counts)
    exposed = None if exposure is None else frame.shrink(exposure[:, None]) / area
    if atoms is None:
        atoms = shipped_atoms(binned, exposed) if size == SHIPPED_SIZE else analytic_atoms(size, binned)
    dictionary = normalise(atoms.flatten(-2))[0].expand(len(binned), -1, -1)
    dictionary = dictionary[: settings.phases if options.shared else None].contiguous()
    history = []

    def watch(estimate: Tensor) -> None:
        options.advance(1 / (settings.passes * (settings.rounds + 1)))
        if options.history:
            history.append(combine_phases(frame.enlarge(estimate) / area, counts.mean(1), exposure).cpu())

    state = spda(binned, exposed, dictionary, settings, model or Poisson(settings.ridge), watch)
    return Run(frame.enlarge(state.estimate) / area, _describe(state, settings, history))


def combine_phases(estimates: Tensor, counts: Tensor, exposure: Tensor | None) -> Tensor:
    """Average `estimates` [images, phases, height, width] into one image with the flux of `counts`."""
    estimate = estimates.mean(1)
    if exposure is not None:  # deep in a hole, patches extrapolate from a few pixels: interpolate instead
        observed = (exposure > 0).to(estimate.dtype)
        depth = (1 - 2 * blur(observed, 2.0)).clamp_min(0) * (1 - observed)
        estimate = torch.lerp(
            estimate, local_rate(estimate * observed, observed, 3.0), (2 * depth).clamp_max(1)
        )
    return match_flux(estimate, counts, exposure)


def _describe(state: State, settings: Settings, history: list[Tensor]) -> list[ScaleFit]:
    """Summarise the first phase of each image."""
    cardinality, groups = torch.zeros(
        2, state.estimate.numel(), dtype=torch.long, device=state.estimate.device
    )
    for code in state.codes:
        cardinality.index_fill_(0, code.members.flatten(), code.support.shape[1])
        groups[code.members] = code.members[:, :1].expand_as(code.members)
    names = patch_grid(state.estimate, settings.patch_size, settings.stride)[:: settings.phases]
    cardinality, groups = cardinality[names].short().cpu(), groups[names].cpu()
    dictionaries = state.dictionary[:: settings.phases].unflatten(2, (settings.patch_size, -1)).cpu()
    fits = []
    for image in range(len(names)):
        atoms = dictionaries[image % len(dictionaries)]
        fits.append(
            ScaleFit(
                torch.cat([torch.ones_like(atoms[:1]), atoms[atoms.flatten(1).any(1)]]),
                cardinality[image],
                groups[image].unique(return_inverse=True)[1] if history else None,
                tuple(estimates[image] for estimates in history),
            )
        )
    return fits
