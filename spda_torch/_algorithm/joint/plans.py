"""Which rounds a cube goes through, for a quick run and for a thorough one."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

from ..presets import PRESETS
from ..selection.candidates import Candidate
from ..selection.rounds import Round
from ..settings import AutoSettings, Settings, WienerStep
from .candidates import Across, Alone, ByBrightness, CubeBlur, Ratio, Regions, Soften, Spectra, Through
from .cube import REGION_NUMBERS

_LEAST_SHARE = 0.02  # of the photons, for a later round's candidate to be worth running on all of them


class Stage(NamedTuple):
    """A round, and the cubes that go through it."""

    name: str  # under which a recipe stores the weights; a round that comes again uses them again
    candidates: tuple[Candidate, ...]
    opening: bool = False  # if so, the estimate may still be flat, and changes only on clear evidence
    least_planes: int = 2  # with fewer, the round is left out
    least_rate: float = 0.0  # or with fewer counts a pixel around a typical photon, where it gains little
    least_earlier: float = 0.0  # or if the round before it gave its candidates a lower share

    @property
    def round(self) -> Round:
        may_be_flat = self.opening and not self.least_earlier
        return Round(self.candidates, may_be_flat, least_share=0 if self.opening else _LEAST_SHARE)

    @property
    def alone(self) -> bool:
        """Whether it takes each plane by itself."""
        return isinstance(self.candidates[0], Alone)

    def suits(self, planes: int, rate: float, earlier: float) -> bool:
        return planes >= self.least_planes and rate >= self.least_rate and earlier >= self.least_earlier


class Plan(NamedTuple):
    stages: tuple[Stage, ...]
    sum_twice: bool  # whether the sum of the planes is denoised again, with the held-out photons too


def _through(step: WienerStep) -> tuple[Candidate, ...]:
    return Through(step, rank=5), Through(step, rank=3, length=8)


def _full_rank(step: WienerStep) -> tuple[Candidate, ...]:
    """Filter patches that have no more voxels than their group has members.

    A result is a combination of its group's pilots, so only then can it take up any detail that the counts
    show. Without such a step, a bright cube comes out worse than its planes would alone.
    """
    return (Across(step, depth=3, reach=2),)


_step = partial(WienerStep, contrast=0.0)
_REGIONS = tuple(Regions(number) for number in REGION_NUMBERS)
_BY_BRIGHTNESS = ByBrightness(along=1)

# A fitted module stores its weights by these names and places, so a change needs a migration of its state.
_PROFILES = Stage("profiles", (*_REGIONS, _BY_BRIGHTNESS), opening=True)
_SMOOTH = Stage(
    "smooth",
    (
        *(CubeBlur(*widths) for widths in ((0, 0), (0.9, 1), (1.5, 2), (3, 1))),
        *(Ratio(*widths) for widths in ((4, 0), (5, 2), (8, 5))),
        *(Spectra(width, rank) for width, rank in ((1, 3), (2, 1), (2, 3), (4, 3), (8, 1))),
        _BY_BRIGHTNESS,
        *(CubeBlur(across, 0) for across in (0.9, 1.8)),
    ),
    opening=True,
)
# Where things turn, or move each in its own way, planes are alike and yet have little to lend.
_NETWORK = Stage("network", (Alone(PRESETS["instant"]),), opening=True)
# If the network wins most of the weight, the user's own settings are worth their far greater cost.
_ALONE = Stage("alone", (Alone(PRESETS["fast"]),), opening=True, least_earlier=0.55)
# The paper's presets never use the network.
_PATCHES = replace(cast(AutoSettings, PRESETS["fast"]), network=False, smooth_dark=False)
_PATCHES_ALONE = _ALONE._replace(candidates=(Alone(_PATCHES),))
_WIDE_STEP = _step(patch_size=6, group_size=48, reach=10, strength=0.5, binning=2)
_WIDE = Stage("wide", _through(_WIDE_STEP))
_NARROW = Stage("narrow", _through(_step(patch_size=4, group_size=36, reach=8, strength=0.55, spacing=1.15)))
_ACROSS = Stage(
    "across",
    (
        Across(_step(patch_size=7, group_size=28, reach=7, strength=0.6, spacing=1.25)),
        Through(_step(patch_size=6, group_size=40, reach=10, strength=0.5), rank=5),
    ),
)
_BRIGHT_STEP = _step(patch_size=3, group_size=40, reach=5, strength=1.1, spacing=3.1)
_FINE_STEP = _step(patch_size=4, group_size=64, reach=6, strength=0.9, spacing=1.4)
_BRIGHT = Stage("bright", _full_rank(_BRIGHT_STEP), least_rate=5.0)
_FINE = Stage("fine", _full_rank(_FINE_STEP), least_rate=2.0)
_SOFTEN = Stage("soften", (Soften(1, 0), Soften(3, 0), Soften(0, 2)))
_BORDERS = Stage("borders", _REGIONS)  # the rounds between have softened them

# Under so many planes, these rounds would make a quick run slower than one on each plane alone.
_QUICK = Plan(
    (
        _PROFILES._replace(least_planes=5),
        _SMOOTH,
        _NETWORK,
        _ALONE,
        Stage("wide", _through(replace(_WIDE_STEP, spacing=1.4)), least_planes=6),
        Stage("narrow", _through(_step(patch_size=4, group_size=20, reach=6, strength=0.55, spacing=1.3))),
        _BRIGHT,
        _FINE._replace(candidates=_full_rank(replace(_FINE_STEP, group_size=48, reach=5, spacing=2.1))),
        _SOFTEN._replace(least_planes=8),
        _BORDERS._replace(least_planes=5),
    ),
    sum_twice=False,
)
_FILTERS = (_WIDE, _NARROW, _ACROSS, _NARROW, _ACROSS, _BRIGHT, _BRIGHT, _FINE)
_THOROUGH = Plan((_PROFILES, _SMOOTH, _NETWORK, _ALONE, *_FILTERS, _SOFTEN, _BORDERS), sum_twice=True)


def plan_for(settings: Settings | AutoSettings) -> Plan:
    """Return the rounds that `settings` ask for."""
    if isinstance(settings, Settings):
        stages = (_PATCHES_ALONE if stage is _ALONE else stage for stage in _QUICK.stages)
        return _QUICK._replace(stages=tuple(stage for stage in stages if stage is not _NETWORK))
    plan = _THOROUGH if settings.thorough else _QUICK
    if not (settings.scales or settings.filters):  # these would add nothing to the network
        return plan._replace(stages=tuple(stage for stage in plan.stages if stage is not _ALONE))
    own = _ALONE._replace(candidates=(Alone(settings),))
    return plan._replace(stages=tuple(own if stage is _ALONE else stage for stage in plan.stages))
