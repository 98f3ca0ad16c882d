"""The memory that each image of a batch takes in the algorithm, worked out from the settings.

These are upper estimates, which a test holds against the tensors of real runs. They leave out the chunks of
patches, whose size does not depend on the batch.
"""

import math

from .._algorithm.settings import AutoSettings, Settings

_BYTES = 4  # float32
_CODING_COPIES = 5  # of a dictionary, while it is chosen and normalised
_LEARNING_COPIES = 16  # of the atoms that are learnt, most of them in the conjugate gradients
_DESCRIPTOR_VALUES = 4 * 49  # for each patch: a few copies of its descriptor while patches are grouped
_PLANES = 16  # counts, exposure, estimates and weights, some in double precision
_SOURCES = 300  # for each pixel of a field with a source in every 50, and twice that under a PSF
_NETWORK = 150  # for each pixel, in its layers or in the sharpening that follows


def image_bytes(
    settings: Settings | AutoSettings, given_atoms: int, shape: tuple[int, int], psf: bool = False
) -> int:
    """Return the bytes for one image of `shape`, when the user's dictionary has `given_atoms`."""
    if isinstance(settings, Settings):
        values = _scale_values(settings, given_atoms or _built_in_atoms(settings), shape)
        return _BYTES * settings.phases * values
    pixels = math.prod(shape)
    runs = [
        max(settings.folds, scale.phases) * _scale_values(scale, given_atoms + _built_in_atoms(scale), shape)
        for scale in settings.scales
    ]
    # A Wiener step unfolds three images and folds one.
    filters = [settings.folds * pixels * 4 * step.patch_size for chain in settings.filters for step in chain]
    candidates = settings.folds * pixels * (4 * len(settings.labels) + _PLANES)
    others = [
        pixels * values
        for values, used in ((_SOURCES * (1 + psf), settings.sources), (_NETWORK, settings.network))
        if used
    ]
    own = _BYTES * (candidates + max(runs + filters + others, default=0))  # the stages run one after another
    return max(own, image_bytes(settings.faint, given_atoms, shape, psf)) if settings.faint else own


def _built_in_atoms(settings: Settings) -> int:
    """Bound the atoms of the shipped dictionaries and of those made by formula."""
    return 64 + (17 if settings.patch_size >= 20 else 9) * settings.patch_size


def _scale_values(settings: Settings, atoms: int, shape: tuple[int, int]) -> int:
    """Count the values that one phase of one run of SPDA holds. A small image is mirrored out to a patch."""
    size, learning = settings.patch_size, settings.rounds > 0
    rows, columns = (max(size, length // settings.binning + 1) + settings.stride for length in shape)
    patches = ((rows - size) // settings.stride + 1) * ((columns - size) // settings.stride + 1)
    groups = -(-patches // settings.group_size)
    learnt = min(atoms, groups * settings.max_cardinality) if settings.prune else atoms
    dictionary = max(_CODING_COPIES * atoms, _LEARNING_COPIES * learnt * learning) * size**2
    strips = 4 * size * rows * columns  # counts, exposure and a reference unfolded, and the estimate folded
    # Learning keeps a block of the Hessian for each group and pixel of a patch.
    hessians = learning * groups * (settings.max_cardinality + 1) ** 2 * size**2
    planes = _PLANES * rows * columns + 4 * rows * columns * settings.binning**2
    return dictionary + strips + max(hessians, patches * _DESCRIPTOR_VALUES) + planes
