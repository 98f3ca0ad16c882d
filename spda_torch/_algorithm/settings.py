"""Frozen, validated settings."""

import math
from dataclasses import dataclass, replace
from numbers import Integral, Real


def _check(owner: object, kind: type, least: float, *names: str, most: float = math.inf) -> None:
    for name in names:
        value = getattr(owner, name)
        if isinstance(value, bool) or not isinstance(value, kind):
            raise TypeError(
                f"{name} must be {'an integer' if kind is Integral else 'a number'}, not {value!r}"
            )
        if not (least <= value <= most and math.isfinite(value)):  # type: ignore[operator, arg-type]
            bounds = f"at least {least} and finite" if most == math.inf else f"from {least} to {most}"
            raise ValueError(f"{name} must be {bounds}, not {value!r}")
        object.__setattr__(owner, name, (int if kind is Integral else float)(getattr(owner, name)))


def _check_flags(owner: object, *names: str) -> None:
    for name in names:
        if not isinstance(getattr(owner, name), bool):
            raise TypeError(f"{name} must be True or False, not {getattr(owner, name)!r}")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """One run of SPDA at one scale. The defaults are the paper's Table I.

    Attributes
    ----------
    patch_size
        Side of a patch, in binned pixels.
    group_size
        Patches that share a support (the paper's l).
    cardinality
        Atoms, besides the constant, in the first coding of each pass (k).
    max_cardinality
        The most atoms that a stopping rule may take.
    rounds
        Rounds of dictionary learning in a pass (R). Each but the first begins by coding again.
    first_iterations, iterations
        The most alternating Newton steps in the first round (L1) and in later ones (L).
    learning_tolerance
        A round ends once a step on the atoms gains less than this, in nats a patch.
    passes
        Each pass after the first groups the patches again, by the latest estimate.
    binning
        Side of the blocks of pixels that are summed first.
    stride
        Spacing of the patches, in binned pixels.
    phases
        Shifts of the bins and patches whose results are averaged.
    prefilter
        Standard deviation, in binned pixels, of the Gaussian applied before the first grouping.
    frequencies
        Patches are grouped by their lowest DCT coefficients, so many a side.
    group_tolerance
        The paper's epsilon, in photons: a full group grows while distances rise by less.
    search_size
        If given, patches are first split into sets of about this many, and grouped within them.
    shortlist
        Best-scoring atoms fitted exactly at each step. All of them is the exhaustive search.
    search_binning
        Side of the blocks of a patch's pixels that are summed while its atoms are chosen. It must divide
        `patch_size`, or the search is at full size. Atoms are always learnt and drawn at full size.
    full_last_search
        Whether the very last search is at full size, whatever `search_binning` is.
    newton_steps
        Steps taken on the coefficients each time that an atom is added.
    bootstrap
        Whether later rounds stop adding atoms by the previous estimate, or at `cardinality`.
    significance
        If given, an atom that gains more than this, in nats a patch, is kept in any case.
    ridge
        Precision of a Gaussian prior on the coefficients of unit-RMS atoms.
    atom_blur
        Standard deviation, in binned pixels, of a Gaussian applied to the atoms after each step.
    prune
        Whether unused atoms are removed.
    guided
        As one of the scales of `AutoSettings`, whether it first groups patches by the estimate of the scale
        before it. That saves a pass.
    least_rate, most_rate
        As one of the scales of `AutoSettings`, it is tried only on images whose typical photon lies where
        the rate is between these. That saves the time of a scale that would get no weight.
    least_lead
        As one of those scales, it is tried only where the scales before it take this share of the image from
        the first estimate. That saves a costly scale on images that hold no patterns to learn.
    """

    patch_size: int = 20
    group_size: int = 50
    cardinality: int = 2
    max_cardinality: int = 8
    rounds: int = 5
    first_iterations: int = 2
    iterations: int = 20
    learning_tolerance: float = 0.02
    passes: int = 2
    binning: int = 1
    stride: int = 1
    phases: int = 1
    prefilter: float = 1.0
    frequencies: int = 7
    group_tolerance: float = 0.0
    search_size: int | None = None
    shortlist: int = 2
    search_binning: int = 1
    full_last_search: bool = False
    newton_steps: int = 2
    bootstrap: bool = True
    significance: float | None = None
    ridge: float = 0.5
    atom_blur: float = 0.0
    prune: bool = True
    guided: bool = False
    least_rate: float = 0.0
    most_rate: float | None = None
    least_lead: float = 0.0

    def __post_init__(self) -> None:
        _check(self, Integral, 2, "patch_size", most=64)
        _check(self, Integral, 1, "group_size", "passes", "shortlist", "frequencies", "newton_steps")
        _check(self, Integral, 1, "binning", "phases", "search_binning", most=64)
        _check(self, Integral, 1, "stride", most=self.patch_size)
        _check(self, Integral, 0, "cardinality", "rounds", "first_iterations", "iterations")
        _check(self, Integral, self.cardinality, "max_cardinality")
        _check(self, Real, 0, "learning_tolerance", "prefilter", "group_tolerance", "atom_blur", "least_rate")
        _check(self, Real, 0, "least_lead", most=1)
        _check(self, Real, 1e-6, "ridge")
        _check_flags(self, "bootstrap", "prune", "full_last_search", "guided")
        if self.search_size is not None:
            _check(self, Integral, 2 * self.group_size, "search_size")
        if self.most_rate is not None:
            _check(self, Real, self.least_rate, "most_rate")
        if self.significance is not None:
            _check(self, Real, 0, "significance")

    @property
    def label(self) -> str:
        """The name of this scale in results."""
        return f"bin {self.binning}, patch {self.patch_size}" + (", learnt" if self.rounds else "")

    def coding_only(self) -> "Settings":
        """Return these settings without dictionary learning: one pursuit on a fixed dictionary."""
        return replace(self, rounds=0, passes=1)


@dataclass(frozen=True, kw_only=True)
class WienerStep:
    """One pass of the Wiener filter over groups of similar patches.

    Attributes
    ----------
    patch_size, group_size
        Side of a patch in pixels, and patches in a group.
    reach
        How far, in pixels, similar patches are sought.
    strength
        Share of the Poisson variance taken as noise; under 1 makes up for an over-smooth pilot.
    binning
        Side of the blocks of a patch's pixels that are summed while it is compared with its group. It
        must divide `patch_size`. The result is always at full size.
    contrast
        Standard deviation allowed on the contrast of a group's mean patch, as a share of it.
    spacing
        Distance between the patches that start groups. At 1 they just cover the image. Above that they are
        fewer, and a pixel that no group reaches keeps the pilot.
    least_rate
        The step's whole chain is used only on images whose typical photon lies where the rate is at
        least this. Elsewhere the unfiltered mix has its share.
    """

    patch_size: int
    group_size: int
    reach: int
    strength: float
    least_rate: float = 0.0
    binning: int = 1
    contrast: float = 0.3
    spacing: float = 1.0

    def __post_init__(self) -> None:
        _check(self, Integral, 2, "patch_size", most=64)
        _check(self, Integral, 2, "group_size")
        _check(self, Integral, self.patch_size, "reach")
        _check(self, Real, 1e-3, "strength")
        _check(self, Real, 0.25, "spacing", most=4)
        _check(self, Real, 0, "least_rate", "contrast")
        _check(self, Integral, 1, "binning")
        if self.patch_size % self.binning:
            raise ValueError(f"binning must divide patch_size {self.patch_size}, but is {self.binning}")


@dataclass(frozen=True, kw_only=True)
class AutoSettings:
    """The candidates among which held-out photons choose. Start from ``PRESETS["auto"]``.

    Attributes
    ----------
    scales
        Runs of SPDA. Each fold is run in another phase.
    blurs
        Standard deviations of Gaussian blurs, in pixels; 0 is the counts themselves.
    filters
        Chains of Wiener steps applied to the mix. Held-out photons weigh them too, unless only the first
        suits the image.
    filter_share
        If given, the chains are not weighed: each in turn takes this share of what is left of the
        result, and the unfiltered mix has the rest.
    folds
        Parts into which the photons are split; each is held out once.
    bands
        Whether the weights may depend on the local brightness.
    sources
        Whether compact sources are fitted apart from their background.
    rerun
        Whether the chosen scales that learn are run once more on all the photons, in their own `phases` and
        at half their stride, from the folds' atoms and estimate. Otherwise the folds are averaged.
    network
        Whether the network gives the first estimate, by which patches are grouped and which is mixed with
        the candidates. With no scales, blurs or filters it is the result, and no photons are held out.
    smooth_dark
        Whether the parts far fainter than the rest are smoothed as widely as their photons call for.
    contrast
        The largest share by which fine detail is raised at the end, where the counts show more of it.
    contours
        Wobbles along edges and filaments are smoothed away if their mean square is under about this share
        of a pixel's Poisson variance. With 0 they are left.
    thorough
        Whether a cube gets more rounds of filters, and a sharpened image one more filter through its PSF.
    faint, faint_below
        Other settings, for images whose typical photon lies where the rate is under `faint_below`.
    """

    scales: tuple[Settings, ...]
    blurs: tuple[float, ...] = ()
    filters: tuple[tuple[WienerStep, ...], ...] = ()
    filter_share: float | None = None
    folds: int = 4
    bands: bool = True
    sources: bool = True
    rerun: bool = False
    contrast: float = 0.0
    contours: float = 0.0
    smooth_dark: bool = False
    thorough: bool = False
    faint: "AutoSettings | None" = None
    faint_below: float = 0.42
    network: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "scales", tuple(self.scales))
        object.__setattr__(self, "blurs", tuple(float(sigma) for sigma in self.blurs))
        object.__setattr__(self, "filters", tuple(tuple(chain) for chain in self.filters))
        _check(self, Integral, 2, "folds", most=16)
        _check_flags(self, "bands", "sources", "rerun", "network", "smooth_dark", "thorough")
        _check(self, Real, 0, "faint_below", "contrast", "contours")
        if self.filter_share is not None:
            _check(self, Real, 0, "filter_share", most=1)
        if self.faint is not None and (not isinstance(self.faint, AutoSettings) or self.faint.faint):
            raise TypeError("faint must be None, or AutoSettings with no faint settings of their own")
        if not all(isinstance(scale, Settings) for scale in self.scales):
            raise TypeError("scales must hold Settings")
        if not all(chain and all(isinstance(step, WienerStep) for step in chain) for chain in self.filters):
            raise TypeError("filters must hold non-empty sequences of WienerStep")
        if not all(0 <= sigma <= 256 for sigma in self.blurs):
            raise ValueError(f"blurs must be from 0 to 256 pixels, not {self.blurs}")
        if len(set(self.labels)) < len(self.labels):
            raise ValueError(f"each scale and blur may appear once, but got {self.labels}")

    @property
    def labels(self) -> tuple[str, ...]:
        """The names of the candidates in results: the scales, the blurs, then the first estimate."""
        blurs = (f"blur {sigma:g}" for sigma in self.blurs)
        return (*(scale.label for scale in self.scales), *blurs, "network" if self.network else "flat")
