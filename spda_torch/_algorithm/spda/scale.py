"""SPDA at one scale: shift and bin, run Algorithm 3, and interpolate back."""

import torch
from torch import Tensor

from ..._numerics.learning import normalise
from ..._numerics.model import Model, Poisson
from ..._numerics.patches import patch_grid
from ..._numerics.resampling import scale_to_flux
from ..options import Options
from ..outcome import Run
from ..results import ScaleFit
from ..settings import Settings
from .algorithm import State, spda
from .atoms import SHIPPED_SIZE, analytic_atoms, shipped_atoms
from .frames import Frame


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
