"""The record of settings that the command writes into each result."""

import argparse
import dataclasses
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import spda_torch
from spda_torch._files.record import Record

if TYPE_CHECKING:
    from spda_torch import Calibration, Result

RECORD_VERSION = 1
_ALWAYS = ("preset", "gain", "offset", "seed", "channel_axis", "select", "mask_select", "exposure_select")
_FILES = ("mask", "exposure", "dictionary")
# Left out unless given, as MRC has room for only 800 characters.
_IF_GIVEN = (
    *("gain_select", "offset_select", "image_axes", "decimal", "joint_axis"),
    *("psf", "volume_psf", "psf_select", "bin", "columns", "region", "energy", "energy_bins", "interval"),
)


def _as_text(value: Any) -> str:
    # Names only: a file that is passed on should not give away its owner's folders.
    return value.name if isinstance(value, Path) else str(value)


def _found(calibration: "Calibration", args: argparse.Namespace) -> dict[str, Any]:
    """What was found from the noise: a number, or a list with one for each channel."""
    found = {name: value for name, value in calibration._asdict().items() if getattr(args, name) is None}
    return {name: np.squeeze(value).tolist() for name, value in found.items()}


def make_record(
    source: Path,
    args: argparse.Namespace,
    result: "Result | None" = None,
    calibration: "Calibration | None" = None,
) -> Record:
    """Without a `result`, the record of what was asked for, with nothing measured."""
    record = {
        "record_version": RECORD_VERSION,
        "spda_torch": spda_torch.__version__,
        **{key: getattr(args, key) for key in _ALWAYS},
        **({"calibration": _found(calibration, args)} if calibration else {}),
        "held_out_gain": result.held_out_gain if result else None,
        "input": source.name,
        **{key: getattr(args, key) for key in _FILES},
        **{key: value for key in _IF_GIVEN if (value := getattr(args, key)) is not None},
        "scales": result.scales if result else {},
        "settings": dataclasses.asdict(result.settings if result else spda_torch.PRESETS[args.preset]),
    }
    return dict(json.loads(json.dumps(record, default=_as_text)))
