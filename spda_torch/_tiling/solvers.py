"""The ways of denoising a batch of photons, in the one form that `engine` runs."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._algorithm.joint import restore_jointly
from .._algorithm.options import Options
from .._algorithm.pipeline import restore
from .._algorithm.presets import resolve
from .._algorithm.results import Fit, Recipe
from .._algorithm.settings import AutoSettings, Settings
from .._algorithm.spda.dictionary_file import check_atoms, load_dictionary

Preset = str | Settings | AutoSettings


class Solver(Protocol):
    """Takes photons and exposure as `restore` does, and returns estimates with a fit for each, or none."""

    def __call__(
        self, photons: Tensor, exposure: Tensor | None, options: Options, /
    ) -> tuple[Tensor, Sequence[Fit]]: ...


@dataclass(frozen=True, eq=False)
class Learning:
    """Learns from each image itself or, if `joint`, from a batch that is the planes of one cube.

    Given a `recipe`, it follows what was learnt before instead.
    """

    settings: Settings | AutoSettings
    atoms: NDArray[np.float32] | None = None
    joint: bool = False
    recipe: Recipe | None = None

    @classmethod
    def of(cls, preset: Preset, dictionary: Any = None, joint: bool = False) -> "Learning":
        """Check users' `preset` and `dictionary`, which is an array, a path or None."""
        settings = resolve(preset)
        if dictionary is None:
            return cls(settings, None, joint)
        is_path = isinstance(dictionary, str | os.PathLike)
        atoms = load_dictionary(dictionary) if is_path else check_atoms(dictionary)
        if isinstance(settings, Settings):
            settings = replace(settings, patch_size=atoms.shape[1])
        return cls(settings, atoms, joint)

    def restore(
        self, photons: Tensor, exposure: Tensor | None, options: Options
    ) -> tuple[Tensor, list[Fit], Recipe]:
        atoms = None if self.atoms is None or self.recipe else torch.tensor(self.atoms, device=photons.device)
        method = restore_jointly if self.joint else restore
        return method(photons, exposure, self.settings, atoms, options, self.recipe)

    def __call__(
        self, photons: Tensor, exposure: Tensor | None, options: Options
    ) -> tuple[Tensor, list[Fit]]:
        return self.restore(photons, exposure, options)[:2]
