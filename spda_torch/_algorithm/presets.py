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
    frequencies=4,
    newton_steps=1,
    search_size=1024,
    significance=1.6,
    shortlist=1,
    ridge=0.7,
)
_LEARNT = Settings(
    group_size=24,
    cardinality=0,
    max_cardinality=4,
    rounds=1,
    first_iterations=1,
    iterations=1,
    learning_tolerance=0.0,
    stride=2,
    prefilter=0.8,
    search_size=2048,
    shortlist=1,
    frequencies=4,
    newton_steps=1,
    search_binning=2,
    significance=2.5,
    atom_blur=0.3,
)
_BRIEFLY_LEARNT = replace(
    _LEARNT, patch_size=14, group_size=16, cardinality=1, passes=1, search_size=1024, significance=1.6
)
_LEARNT_COARSELY = replace(
    _LEARNT,
    binning=3,
    phases=4,
    stride=1,
    group_size=30,
    rounds=3,
    first_iterations=2,
    iterations=2,
    learning_tolerance=0.02,
    prefilter=0.5,
    search_size=None,
    significance=3.0,
)

# A fixed k overfits flat areas at low peaks, and at high ones the bootstrap stop cannot add to it.
_PAPER = Settings(cardinality=0, significance=3.0, prefilter=0.5, search_binning=2, full_last_search=True)
# Binned images have few patches, and Table I's groups and long rounds would learn their noise.
_PAPER_BINNED = replace(
    _PAPER,
    binning=3,
    phases=2,
    group_size=30,
    max_cardinality=6,
    iterations=2,
    shortlist=1,
    significance=4.0,
)

# The chains suit, in turn: photographs; images that repeat themselves; and hundreds of photons a pixel,
# where the pilot is itself noisy.
_NEAR_AND_FINE = (
    WienerStep(patch_size=10, group_size=48, reach=10, strength=0.5, binning=2, least_rate=0.15, spacing=1.5),
    WienerStep(patch_size=6, group_size=40, reach=8, strength=0.5, spacing=1.5),
    WienerStep(patch_size=8, group_size=40, reach=8, strength=0.6, spacing=1.3),
    WienerStep(patch_size=5, group_size=28, reach=6, strength=0.65, contrast=0.2),
)
_FAR_AND_COARSE = (
    WienerStep(patch_size=36, group_size=96, reach=96, strength=0.95, contrast=0.4, spacing=0.7),
    WienerStep(patch_size=28, group_size=64, reach=64, strength=2.0, contrast=0.0, spacing=0.7),
    WienerStep(patch_size=20, group_size=44, reach=96, strength=2.0, contrast=0.0, spacing=0.7),
    WienerStep(patch_size=13, group_size=32, reach=44, strength=1.5, contrast=0.0, spacing=0.7),
)
_BRIGHT = (
    WienerStep(patch_size=5, group_size=48, reach=12, strength=1.0, least_rate=5.0),
    WienerStep(patch_size=6, group_size=48, reach=12, strength=1.1, least_rate=5.0),
)
# The network's estimate is a good enough pilot for single steps to do most of that work.
_FAR = (
    WienerStep(patch_size=24, group_size=64, reach=64, strength=1.0, binning=2, contrast=0.35, spacing=1.2),
)
_NEAR = (WienerStep(patch_size=6, group_size=24, reach=8, strength=0.9, least_rate=1.2, spacing=1.3),)

PRESETS: Mapping[str, Settings | AutoSettings] = MappingProxyType(
    {
        "auto": AutoSettings(
            scales=(
                # With one Newton step, the unbinned scales would leave the crests of thin lines too low.
                replace(_CODED, patch_size=8, significance=1.1, newton_steps=2, least_rate=0.2),
                replace(_LEARNT, binning=2, rounds=2, atom_blur=0.4, phases=4, passes=1),
                replace(_LEARNT_COARSELY, guided=True, most_rate=0.45, least_lead=0.5),
                replace(_LEARNT, passes=1, guided=True, newton_steps=2, least_rate=0.2, least_lead=0.45),
            ),
            blurs=(0, 3, 12),
            filters=(_NEAR_AND_FINE, _FAR_AND_COARSE, _BRIGHT),
            folds=6,
            rerun=True,
            contrast=0.14,
            contours=0.0003,
            network=True,
            smooth_dark=True,
            thorough=True,
        ),
        "fast": AutoSettings(
            scales=(
                replace(_CODED, patch_size=8, stride=3, significance=1.3, newton_steps=2, least_rate=0.15),
                replace(_BRIEFLY_LEARNT, binning=2, stride=3),
                replace(_CODED, binning=4, patch_size=14, most_rate=0.5),
            ),
            blurs=(0, 12),
            folds=3,
            filters=(_FAR, _NEAR),
            contrast=0.14,
            contours=0.001,
            network=True,
            smooth_dark=True,
        ),
        "instant": AutoSettings(scales=(), network=True, contrast=0.2, smooth_dark=True),
        "paper": _PAPER,
        "paper-binned": _PAPER_BINNED,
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
