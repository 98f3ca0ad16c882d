"""The stored form of a module: plain values and tensors, which load with ``weights_only=True``."""

from dataclasses import fields, is_dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from .._algorithm.results import Recipe
from .._algorithm.settings import AutoSettings, Settings, WienerStep
from .._detector.units import Units
from .._tiling.engine import check_seed
from .._tiling.layout import check_axis
from .._tiling.psf import Psf
from .._tiling.solvers import Learning

# Format 2 adds maps of gain and offset, 3 a joint axis and a PSF, and 4 a calibration and PSFs for volumes
# or channels. A state is written in the oldest format that holds it, so that an earlier release reads it if
# it can follow it, and refuses it otherwise.
# A gain or offset that is None is left out, and those releases then take 1 and 0.
_PLAIN_FORMAT, _FORMAT_WITH_MAPS, _FORMAT_WITH_AXIS, _LATEST_FORMAT = 1, 2, 3, 4
_KINDS = {kind.__name__: kind for kind in (Settings, AutoSettings, WienerStep)}

CHANNEL = -1
"""The place of a module's channels among the leading axes."""


class ModuleState(NamedTuple):
    """All that decides a module's output."""

    learning: Learning
    units: Units
    seed: int
    joint_axis: int | None = None
    psf: Psf | None = None
    calibration: Units | None = None  # `units`, completed by `fit`


def encode(state: ModuleState) -> dict[str, Any]:
    """Store the settings by value, not by a preset's name: presets may change between releases."""
    atoms, recipe, psf = state.learning.atoms, state.learning.recipe, state.psf
    maps = {name: torch.from_numpy(array.copy()) for name, array in state.units.maps.items()}
    found = state.calibration and {
        name: torch.tensor(np.array(getattr(state.calibration, name))) for name in state.units.unknown
    }
    plain_psf = other_psf = None
    if psf and (psf.volume or len(psf.kernels) > 1):
        other_psf = {psf.name: torch.tensor(psf.kernels)}
    elif psf:
        plain_psf = torch.tensor(psf.kernels[0])
    stored: dict[str, Any] = {
        "format_version": _PLAIN_FORMAT,
        "settings": _encode_settings(state.learning.settings),
        "dictionary": None if atoms is None else torch.from_numpy(atoms.copy()),
        "units": state.units.numbers,
        "seed": state.seed,
        "recipe": recipe and copy_to_cpu(recipe.tensors),
    }
    needs_axis = found or psf or state.joint_axis is not None
    if maps or needs_axis:
        stored.update(format_version=_FORMAT_WITH_MAPS, maps=maps)
    if needs_axis:
        stored.update(format_version=_FORMAT_WITH_AXIS, joint_axis=state.joint_axis, psf=plain_psf)
    if found or other_psf:
        stored.update(format_version=_LATEST_FORMAT, calibration=found, kernels=other_psf)
    return stored


def decode(stored: Any) -> ModuleState:
    try:
        if (version := stored["format_version"]) not in range(_PLAIN_FORMAT, _LATEST_FORMAT + 1):
            raise ValueError(
                f"this SPDA state has format {version}, and {_LATEST_FORMAT} is the latest known here: "
                "upgrade spda-torch"
            )
        maps = stored["maps"] if version >= _FORMAT_WITH_MAPS else {}
        joint_axis, psf = (
            (stored["joint_axis"], stored["psf"]) if version >= _FORMAT_WITH_AXIS else (None, None)
        )
        units = Units(**{"gain": None, "offset": None, **stored["units"], **maps}).copy()
        found = stored["calibration"] if version >= _LATEST_FORMAT else None
        kernels = {"psf": psf} | (stored.get("kernels") or {})
        settings, joint = _decode_settings(stored["settings"]), joint_axis is not None
        recipe = None if stored["recipe"] is None else Recipe(copy_to_cpu(stored["recipe"]))
        return ModuleState(
            replace(Learning.of(settings, stored["dictionary"], joint), recipe=recipe),
            units,
            check_seed(stored["seed"]),
            check_axis(joint_axis, "joint_axis"),
            Psf.of(**kernels, joint=joint, channel=CHANNEL),
            replace(units, **found).copy() if found else None,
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
