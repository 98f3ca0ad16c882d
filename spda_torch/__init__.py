"""Recover images from very few photons, with nothing to train."""

import importlib as _importlib
import typing as _typing

__version__ = "0.3.0"

if _typing.TYPE_CHECKING:
    from ._algorithm.presets import PRESETS
    from ._algorithm.settings import AutoSettings, Settings, WienerStep
    from ._algorithm.spda.dictionary_file import load_dictionary, save_dictionary
    from ._arrays.api import denoise, denoise_detailed
    from ._arrays.calibration import Calibration, estimate_calibration
    from ._arrays.labelled.api import denoise_labelled
    from ._arrays.module import SPDA
    from ._arrays.result import Result
    from ._arrays.training import train_dictionary
    from ._detector.warning import DataWarning

__all__ = [
    "PRESETS",
    "SPDA",
    "AutoSettings",
    "Calibration",
    "DataWarning",
    "Result",
    "Settings",
    "WienerStep",
    "denoise",
    "denoise_detailed",
    "denoise_labelled",
    "estimate_calibration",
    "load_dictionary",
    "save_dictionary",
    "train_dictionary",
]

# Each name is imported on first use: torch takes seconds to load, and `spda --help` does not need it.
_HOMES = {
    "PRESETS": "_algorithm.presets",
    "SPDA": "_arrays.module",
    "AutoSettings": "_algorithm.settings",
    "Calibration": "_arrays.calibration",
    "DataWarning": "_detector.warning",
    "Result": "_arrays.result",
    "Settings": "_algorithm.settings",
    "WienerStep": "_algorithm.settings",
    "denoise": "_arrays.api",
    "denoise_detailed": "_arrays.api",
    "denoise_labelled": "_arrays.labelled.api",
    "estimate_calibration": "_arrays.calibration",
    "load_dictionary": "_algorithm.spda.dictionary_file",
    "save_dictionary": "_algorithm.spda.dictionary_file",
    "train_dictionary": "_arrays.training",
}

if not _typing.TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(_importlib.import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
