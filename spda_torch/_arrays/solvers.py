"""The ways of denoising a batch of photons, in the one form that `engine` runs."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._algorithm.pipeline import restore
from .._algorithm.presets import resolve
from .._algorithm.results import Fit, Recipe
from .._algorithm.settings import AutoSettings, Settings
from .._algorithm.spda.dictionary_file import check_atoms, load_dictionary
from .._algorithm.spda.scale import Options

Preset = str | Settings | AutoSettings


class Solver(Protocol):
    """Takes photons and exposure as `restore` does, and returns estimates with a fit for each, or none."""

    def __call__(
        self, photons: Tensor, exposure: Tensor | None, options: Options, /
    ) -> tuple[Tensor, Sequence[Fit]]: ...


@dataclass(frozen=True, eq=False)
class Learning:
    """Learns from each image itself."""

    settings: Settings | AutoSettings
    atoms: NDArray[np.float32] | None = None

    @classmethod
    def of(cls, preset: Preset, dictionary: Any = None) -> "Learning":
        """Check users' `preset` and `dictionary`, which is an array, a path or None."""
        settings = resolve(preset)
        if dictionary is None:
            return cls(settings)
        is_path = isinstance(dictionary, str | os.PathLike)
        atoms = load_dictionary(dictionary) if is_path else check_atoms(dictionary)
        if isinstance(settings, Settings):
            settings = replace(settings, patch_size=atoms.shape[1])
        return cls(settings, atoms)

    def restore(
        self, photons: Tensor, exposure: Tensor | None, options: Options
    ) -> tuple[Tensor, list[Fit], Recipe]:
        atoms = None if self.atoms is None else torch.tensor(self.atoms, device=photons.device)
        return restore(photons, exposure, self.settings, atoms, options)

    def __call__(
        self, photons: Tensor, exposure: Tensor | None, options: Options
    ) -> tuple[Tensor, list[Fit]]:
        return self.restore(photons, exposure, options)[:2]


@dataclass(frozen=True, eq=False)
class Frozen:
    """Follows a recipe that was learnt before."""

    settings: Settings | AutoSettings
    recipe: Recipe

    def __call__(
        self, photons: Tensor, exposure: Tensor | None, options: Options
    ) -> tuple[Tensor, list[Fit]]:
        return restore(photons, exposure, self.settings, None, options, self.recipe)[0], []
