"""SPDA at one scale: shift and bin, run Algorithm 3, and interpolate back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._numerics.learning import normalise
from ..._numerics.model import Model, Poisson
from ..._numerics.patches import patch_grid
from ..._numerics.resampling import scale_to_flux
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
    psf: Tensor | None = None  # [1 or images, rows, columns]: odd sides, centred, non-negative, of sum 1

    def part(self, share: float) -> "Options":
        """Return the options for a `share` of the work. With none, no progress is reported."""
        if not share:
            return replace(self, advance=lambda done: None)
        return replace(self, advance=lambda done: self.advance(done * share))


class Run(NamedTuple):
    """The outcome of one scale."""

    estimates: Tensor  # [images, phases, height, width]
    fits: list[ScaleFit]
    atoms: Tensor | None = None  # [images or 1, atoms, size, size], from all the phases, with vacancies


def run_scale(
    counts: Tensor,
    exposure: Tensor | None,
    settings: Settings,
    atoms: Tensor | None,
    options: Options,
    model: Model | None = None,
    guide: Tensor | None = None,
) -> Run:
    """Denoise `counts` [images, 1 or phases, height, width], whose `exposure` is [images, height, width].

    Each phase starts from `atoms`, [atoms, size, size] or one such for each image, or else from the
    built-in dictionary. A `guide`, shaped as the counts, is an estimate by which to group patches first.
    """
    size, area = settings.patch_size, settings.binning**2
    frame = Frame(
        (counts.shape[2], counts.shape[3]), settings.binning, size, settings.stride, settings.phases
    )
    binned = frame.shrink(counts)
    exposed = None if exposure is None else frame.shrink(exposure[:, None]) / area
    count = settings.phases if options.shared else len(binned)  # of dictionaries
    if atoms is None and size == SHIPPED_SIZE:
        atoms = shipped_atoms(binned[:count], None if exposed is None else exposed[:count])
    elif atoms is None:
        atoms = analytic_atoms(size, binned)
    elif atoms.ndim == 4:
        atoms = atoms.repeat_interleave(settings.phases, 0)
    dictionary = normalise(atoms.flatten(-2))[0].expand(count, -1, -1).contiguous()
    history = []

    def keep(estimate: Tensor) -> None:
        history.append(scale_to_flux(frame.enlarge(estimate).mean(1), counts.mean(1), exposure).cpu())

    model = model or Poisson(settings.ridge, settings.newton_steps)
    watch = keep if options.history else None
    guide = None if guide is None else frame.shrink(guide)
    state = spda(binned, exposed, dictionary, settings, model, options.advance, watch, guide)
    pooled = state.dictionary.reshape(len(dictionary) // settings.phases, -1, size, size)
    return Run(frame.enlarge(state.estimate) / area, _describe(state, settings, history), pooled)


def _describe(state: State, settings: Settings, history: list[Tensor]) -> list[ScaleFit]:
    """Summarise the first phase of each image."""
    cardinality = torch.zeros(state.estimate.numel(), dtype=torch.long, device=state.estimate.device)
    groups = torch.zeros_like(cardinality)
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
