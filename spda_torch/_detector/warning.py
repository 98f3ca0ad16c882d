"""The package's one warning."""

import inspect
import warnings


class DataWarning(UserWarning):
    """The data was calibrated, or is not what it was taken for, or part of it holds nothing to go on."""


def warn(message: str) -> None:
    """Warn in the name of the caller's own line, however deep inside the package or torch this is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("spda_torch", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)
