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
    shortlist=1,
    ridge=0.7,
)
_LEARNT = replace(
    _CODED,
    patch_size=16,
    group_size=24,
    cardinality=2,
    max_cardinality=5,
    rounds=2,
    first_iterations=2,
    iterations=2,
    learning_tolerance=0.0,
    passes=2,
    prefilter=0.8,
    search_size=4096,
    significance=2.0,
    atom_blur=0.3,
)
# Binned images have few patches, and Table I's small groups and fixed k learn their noise.
_BINNED = Settings(
    binning=3,
    phases=2,
    group_size=30,
    cardinality=0,
    max_cardinality=6,
    iterations=2,
    prefilter=0.5,
    shortlist=1,
    significance=4.0,
)


def _chain(*steps: tuple[int, int, int, float], least_rate: float = 0.0) -> tuple[WienerStep, ...]:
    return tuple(
        WienerStep(patch_size=p, group_size=g, reach=r, strength=s, least_rate=least_rate)
        for p, g, r, s in steps
    )


# Patch size, group size, reach and strength. The first chain suits photographs, the second images
# that repeat themselves, and the third hundreds of photons a pixel, where the pilot is itself noisy.
_NEAR_AND_FINE = _chain(
    (7, 40, 8, 0.4), (9, 48, 9, 0.45), (6, 40, 8, 0.5), (8, 40, 8, 0.55), (5, 32, 8, 0.6), (6, 24, 8, 0.7)
)
_FAR_AND_COARSE = _chain((20, 96, 64, 0.6), (16, 48, 64, 1.2), (10, 24, 48, 1.2))
_BRIGHT = _chain((5, 48, 12, 1.0), (6, 48, 12, 1.1), least_rate=5.0)

# With so few photons unbinned runs get no weight, and their time is better spent learning on bins.
_FAINT = AutoSettings(
    scales=(
        replace(_LEARNT, binning=2, phases=4),
        replace(_BINNED, max_cardinality=4),
        replace(_CODED, binning=5, phases=4),
    ),
    blurs=(1.5, 4, 12),
    filters=(
        _chain(
            (12, 48, 12, 0.4), (32, 128, 64, 0.8), (24, 64, 64, 1.0), (16, 48, 64, 1.0), (10, 32, 16, 0.6)
        ),
        tuple(replace(step, least_rate=0.15) for step in _NEAR_AND_FINE),
    ),
    filter_share=0.6,  # too few photons to weigh the chains by
    rerun=True,
)

PRESETS: Mapping[str, Settings | AutoSettings] = MappingProxyType(
    {
        "auto": AutoSettings(
            scales=(
                replace(_CODED, patch_size=8, significance=1.1),
                replace(_CODED, binning=5),
                _LEARNT,
                replace(_LEARNT, binning=2),
                replace(_LEARNT, binning=4),
            ),
            blurs=(0, 1, 3, 12),
            filters=(_NEAR_AND_FINE, _FAR_AND_COARSE, _BRIGHT),
            faint=_FAINT,
        ),
        "fast": AutoSettings(
            scales=(
                replace(_CODED, patch_size=8, stride=3, significance=1.3),
                replace(_CODED, binning=2, patch_size=14),
                replace(_CODED, binning=4, patch_size=14, passes=2),
            ),
            blurs=(0, 1, 3, 12),
            filters=(_chain((24, 80, 64, 0.6), (12, 32, 32, 0.9), (6, 24, 8, 0.7)),),
        ),
        # A fixed k overfits flat areas at low peaks, and at high ones the bootstrap stop cannot add to it.
        "paper": Settings(cardinality=0, significance=3.0, prefilter=0.5),
        "paper-binned": _BINNED,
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
