"""Dictionary learning on fixed supports: steps on the atoms and on the coefficients, in turn."""

import torch
from torch import Tensor

from .chunks import accumulate
from .codes import Code, pieces
from .model import Model
from .patches import Observed
from .resampling import blur


def normalise(dictionary: Tensor) -> tuple[Tensor, Tensor]:
    """Give atoms [..., pixels] zero mean and unit mean square; also return what they were divided by.

    The constant atom is implied in every support, so a constant becomes zero, which marks a vacancy.
    """
    centred = dictionary - dictionary.mean(-1, keepdim=True)
    norms = centred.square().mean(-1, keepdim=True).sqrt()
    present = norms > 1e-5 * dictionary.abs().amax(-1, keepdim=True)
    return torch.where(present, centred / norms, 0), norms[..., 0] * present[..., 0]


def remove_unused(codes: list[Code], dictionary: Tensor) -> tuple[list[Code], Tensor]:
    """Drop the atoms of `dictionary` [images, atoms, pixels] that no support holds.

    Images that keep fewer atoms than others are padded with vacancies.
    """
    images, atoms, pixels = dictionary.shape
    used = torch.zeros(images * atoms, dtype=torch.bool, device=dictionary.device)
    for code in codes:
        used.index_fill_(0, code.support.flatten(), True)
    used = used.view(images, atoms)
    width = max(1, int(used.sum(1).max()))
    rows = (used.cumsum(1) - 1 + width * torch.arange(images, device=used.device)[:, None]).flatten()
    order = (~used).to(torch.uint8).argsort(dim=1, stable=True)[:, :width, None]
    narrower = (dictionary * used[..., None]).gather(1, order.expand(-1, -1, pixels))
    return [code._replace(support=rows[code.support]) for code in codes], narrower


def learn(
    observed: Observed,
    codes: list[Code],
    dictionary: Tensor,
    model: Model,
    iterations: int,
    tolerance: float = 0.0,
    atom_blur: float = 0.0,
) -> tuple[list[Code], Tensor]:
    """Return better `codes`, whose memory is reused, and a better `dictionary` [images, atoms, pixels].

    An image stops early once a step on its atoms gains less than `tolerance` a patch. The objective
    never rises unless `atom_blur` smooths the atoms after each step.
    """
    finished = [code for code in codes if not code.support.shape[1]]
    codes = [code for code in codes if code.support.shape[1]]
    patches = dictionary.new_zeros(len(dictionary))
    for code in codes:
        accumulate(patches, observed.owner_of(code.members), torch.ones_like(code.coefficients[:, 0]).sum(1))
    active = patches > 0
    for _ in range(iterations):
        updated, fall = model.update_atoms(observed, codes, dictionary)
        updated = blur(updated.unflatten(2, (observed.size, observed.size)), atom_blur).flatten(2)
        updated, norms = normalise(updated)
        dictionary = torch.where(active[:, None, None], updated, dictionary)
        for code in pieces(codes, observed.pixels):
            start = code.coefficients * norms.flatten()[code.support][..., None]
            fitted = model.fit(observed[code.members], code.atoms(dictionary), start, steps=1)[0]
            code.coefficients.copy_(fitted)
        was_active, active = active, active & (fall > tolerance * patches)
        if not active.any():
            break
        if (active != was_active).any():
            finished += _of_images(codes, observed, ~active)
            codes = _of_images(codes, observed, active)
    return finished + codes, dictionary


def _of_images(codes: list[Code], observed: Observed, images: Tensor) -> list[Code]:
    """Keep the groups of those `images` [images] that are True."""
    kept = [code.select(images[observed.owner_of(code.members)].nonzero()[:, 0]) for code in codes]
    return [code for code in kept if len(code.members)]
