"""The stored form of a module: plain values and tensors, which load with ``weights_only=True``."""

from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

import torch

from .._algorithm.results import Recipe
from .._algorithm.settings import AutoSettings, Settings, WienerStep
from .._detector.units import Units
from .._tiling.engine import check_seed
from .._tiling.layout import check_axis
from .._tiling.psf import Psf
from .._tiling.solvers import Learning

# Format 2 adds maps of gain and offset, and 3 a joint axis and a PSF. A state is written in the oldest format
# that holds it, so that an earlier release reads it if it can follow it, and refuses it otherwise.
_PLAIN_FORMAT, _FORMAT_WITH_MAPS, _LATEST_FORMAT = 1, 2, 3
_KINDS = {kind.__name__: kind for kind in (Settings, AutoSettings, WienerStep)}


class ModuleState(NamedTuple):
    """All that decides a module's output."""

    learning: Learning
    units: Units
    seed: int
    recipe: Recipe | None = None
    joint_axis: int | None = None
    psf: Psf | None = None


def encode(state: ModuleState) -> dict[str, Any]:
    """Store the settings by value, not by a preset's name: presets may change between releases."""
    atoms, psf = state.learning.atoms, state.psf
    stored: dict[str, Any] = {
        "format_version": _PLAIN_FORMAT,
        "settings": _encode_settings(state.learning.settings),
        "dictionary": None if atoms is None else torch.from_numpy(atoms.copy()),
        "units": state.units.numbers,
        "seed": state.seed,
        "recipe": None if state.recipe is None else copy_to_cpu(state.recipe.tensors),
    }
    maps = {name: torch.from_numpy(array.copy()) for name, array in state.units.maps.items()}
    if psf is not None or state.joint_axis is not None:
        kernels = None if psf is None else torch.from_numpy(psf.kernels.copy())
        stored.update(format_version=_LATEST_FORMAT, maps=maps, joint_axis=state.joint_axis, psf=kernels)
    elif maps:
        stored.update(format_version=_FORMAT_WITH_MAPS, maps=maps)
    return stored


def decode(stored: Any) -> ModuleState:
    try:
        if (version := stored["format_version"]) not in (_PLAIN_FORMAT, _FORMAT_WITH_MAPS, _LATEST_FORMAT):
            raise ValueError(
                f"this SPDA state has format {version}, and {_LATEST_FORMAT} is the latest known here: "
                "upgrade spda-torch"
            )
        maps = stored["maps"] if version >= _FORMAT_WITH_MAPS else {}
        joint_axis, psf = (stored["joint_axis"], stored["psf"]) if version >= _LATEST_FORMAT else (None, None)
        return ModuleState(
            Learning.of(_decode_settings(stored["settings"]), stored["dictionary"], joint_axis is not None),
            Units(**stored["units"], **maps).copy(),
            check_seed(stored["seed"]),
            None if stored["recipe"] is None else Recipe(copy_to_cpu(stored["recipe"])),
            check_axis(joint_axis, "joint_axis"),
            Psf.of(psf, joint_axis is not None),
        )
    except (AttributeError, IndexError, KeyError, TypeError) as error:
        raise ValueError(
            f"this SPDA state is damaged, or from a later release ({error!r}): upgrade spda-torch"
        ) from error


def copy_to_cpu(tensors: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    """Copy, so that a view does not carry its whole batch into a file."""
    return {name: tensor.detach().to("cpu", copy=True) for name, tensor in tensors.items()}


def _encode_settings(value: Any) -> Any:
    if is_dataclass(value):
        values = {field.name: _encode_settings(getattr(value, field.name)) for field in fields(value)}
        return {"kind": type(value).__name__, "values": values}
    return [_encode_settings(item) for item in value] if isinstance(value, tuple) else value


def _decode_settings(value: Any) -> Any:
    if isinstance(value, dict):
        values = {name: _decode_settings(item) for name, item in value["values"].items()}
        return _KINDS[value["kind"]](**values)
    return tuple(_decode_settings(item) for item in value) if isinstance(value, list) else value
