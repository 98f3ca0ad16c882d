"""The named settings."""

from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType

from .settings import AutoSettings, Settings, WienerStep

_CODED = Settings(
    patch_size=10,
    group_size=16,
    cardinality=1,
    rounds=0,
    passes=1,
    stride=2,
    prefilter=0.4,
    search_size=1024,
    significance=1.6,
    ridge=0.7,
)
_LEARNT = replace(
    _CODED,
    patch_size=16,
    group_size=24,
    cardinality=2,
    rounds=2,
    first_iterations=3,
    iterations=3,
    learning_tolerance=0.0,
    passes=2,
    prefilter=0.8,
    search_size=4096,
    significance=2.0,
    atom_blur=0.3,
)


def _chain(*steps: tuple[int, int, int, float]) -> tuple[WienerStep, ...]:
    return tuple(WienerStep(patch_size=p, group_size=g, reach=r, strength=s) for p, g, r, s in steps)


PRESETS: Mapping[str, Settings | AutoSettings] = MappingProxyType(
    {
        "auto": AutoSettings(
            scales=(
                replace(_CODED, patch_size=8),
                replace(_CODED, binning=2),
                replace(_CODED, binning=5),
                _LEARNT,
                replace(_LEARNT, binning=3),
            ),
            blurs=(0, 1, 3, 12),
            filters=(
                _chain((7, 40, 16, 0.4), (7, 40, 16, 0.45), (6, 24, 16, 0.6)),
                _chain((20, 96, 64, 0.4), (12, 32, 48, 0.8)),
            ),
        ),
        "fast": AutoSettings(
            scales=(
                replace(_CODED, patch_size=8, stride=3),
                replace(_CODED, binning=2),
                replace(_CODED, binning=4),
            ),
            blurs=(0, 1, 3, 12),
            filters=(_chain((16, 64, 64, 0.5), (8, 24, 16, 0.6)),),
        ),
        "paper": Settings(),
        "paper-binned": Settings(binning=3, group_size=6),
    }
)


def resolve(preset: str | Settings | AutoSettings) -> Settings | AutoSettings:
    """Return the settings that `preset` stands for."""
    if isinstance(preset, Settings | AutoSettings):
        return preset
    if not isinstance(preset, str):
        raise TypeError(f"preset must be a name, Settings or AutoSettings, not {type(preset).__name__}")
    if preset not in PRESETS:
        raise ValueError(f"unknown preset {preset!r}: choose from {', '.join(PRESETS)}")
    return PRESETS[preset]
