"""Improving the estimate of a cube in rounds, each of which mixes candidates made from the last one's mix."""

from torch import Tensor

from ..._numerics.resampling import mean_rate
from ..auto.weights import choose_weights, memberships, mix, photon_shares
from ..pipeline import restore
from ..presets import PRESETS
from ..results import Fit
from ..settings import AutoSettings, Settings, WienerStep
from ..spda.scale import Options
from .candidates import Across, Blur, Candidate, Ratio, Spectra, Through
from .cube import Cube, smooth_ratio

FOLDS = 5
"""Parts into which the photons are dealt. One is held out: a cube has photons enough to choose by."""

_BAND_WIDTHS, _BAND_PRIOR = (3.0, 2.0), 0.03  # over which brightness is measured, and its lean to the mean
_LEAST_SHARE = 0.02  # of the photons, for a filter to be worth running on all of them
_SUM_SHARE = 0.2  # of the time, for the progress bar
_SUM = "sum of planes"

Rounds = tuple[tuple[Candidate, ...], ...]

_WIDE = WienerStep(patch_size=6, group_size=48, reach=10, strength=0.5, binning=2, contrast=0.0)
_MIDDLE = WienerStep(patch_size=6, group_size=40, reach=10, strength=0.5, contrast=0.0)
_NARROW = WienerStep(patch_size=4, group_size=36, reach=8, strength=0.55, contrast=0.0)
_NEAR = WienerStep(patch_size=6, group_size=32, reach=6, strength=0.6, contrast=0.0)

_SMOOTH: tuple[Candidate, ...] = (
    *(Blur(*widths) for widths in ((0, 0), (0.9, 1), (1.5, 2), (3, 1))),
    *(Ratio(*widths) for widths in ((1.5, 0), (4, 0), (1.5, 1.5), (5, 2))),
    *(Spectra(width, rank) for width, rank in ((1, 3), (2, 1), (2, 3), (4, 3))),
)


def _through(step: WienerStep) -> tuple[Candidate, ...]:
    return Through(step, rank=5), Through(step, rank=3, length=8)


# A fitted module stores its weights by these places, so a change here needs a migration of its state.
_QUICK: Rounds = (_SMOOTH, _through(_WIDE), _through(_NARROW))
_THOROUGH: Rounds = (
    _SMOOTH,
    _through(_WIDE),
    _through(_NARROW),
    (Across(_NEAR), Through(_MIDDLE, rank=5)),
    _through(_NARROW),
    (Across(_NEAR), Through(_MIDDLE, rank=5)),
)


class Trial:
    """The rounds as they go without the `held_out` photons of `cube`, which can then judge them."""

    def __init__(
        self, cube: Cube, held_out: Tensor, settings: Settings | AutoSettings, atoms: Tensor | None, seed: int
    ) -> None:
        self._cube = Cube(cube.counts - held_out, cube.exposure, cube.levels * (1 - 1 / FOLDS))
        self._held_out, self._exposure = FOLDS * held_out[:, None], cube.weights.expand_as(held_out)
        self._bands = _bands(self._cube)
        # A thorough run denoises the sum again with all the photons, so here the quickest preset will do.
        self.rate = _sum_of_planes(
            self._cube, PRESETS["fast"] if _thorough(settings) else settings, atoms, seed
        )

    def play(self, offered: tuple[Candidate, ...], weights: Tensor | None, first: bool) -> Tensor:
        """Go through a round, and return its `weights`: those given, or else the best."""
        tried = [rate[:, None] for rate in (*(c(self._cube, self.rate) for c in offered), self.rate)]
        if weights is None:
            weights = choose_weights(
                tried, self._held_out, self._exposure, self._bands, True, flat_last=first
            )
        self.rate = mix(tried, weights, self._bands)[:, 0]
        return weights


def improve(
    cube: Cube,
    trial: Trial | None,
    settings: Settings | AutoSettings,
    atoms: Tensor | None,
    options: Options,
    recipe: dict[str, Tensor] | None,
) -> tuple[Tensor, dict[str, float], dict[str, Tensor]]:
    """Return the rate of `cube`, the first round's shares, and the weights that `trial` or `recipe` gave."""
    rounds, bands = _THOROUGH if _thorough(settings) else _QUICK, _bands(cube)
    rate = (
        trial.rate
        if trial and not _thorough(settings)
        else _sum_of_planes(cube, settings, atoms, options.seed)
    )
    options.advance(_SUM_SHARE)
    learnt, scales = {}, dict[str, float]()
    for number, offered in enumerate(rounds):
        weights = recipe[f"round_{number}"].expand(len(rate), -1, -1) if recipe else None
        weights = trial.play(offered, weights, first=not number) if trial else weights
        assert weights is not None
        shares = photon_shares(weights, bands, cube.counts[:, None], shared=True)[0].tolist()
        least = _LEAST_SHARE if number else 0
        rates = [c(cube, rate) if share > least else rate for c, share in zip(offered, shares, strict=False)]
        rate = mix([each[:, None] for each in (*rates, rate)], weights, bands)[:, 0]
        learnt[f"round_{number}"] = weights[0]
        scales = scales or dict(zip([*(c.label for c in offered), _SUM], shares, strict=True))
        options.advance((1 - _SUM_SHARE) / len(rounds))
    return rate, {label: share for label, share in scales.items() if share > 0}, learnt


def each_alone(
    counts: Tensor,
    exposure: Tensor | None,
    settings: Settings | AutoSettings,
    atoms: Tensor | None,
    options: Options,
) -> tuple[Tensor, list[Fit]]:
    """Denoise images whose exposures may be of any size."""
    if exposure is None:
        return restore(counts, None, settings, atoms, options)[:2]
    scale = mean_rate(exposure, (exposure > 0).to(exposure.dtype))
    estimate, fits, _ = restore(counts, exposure / scale, settings, atoms, options)
    return estimate / scale, fits


def _thorough(settings: Settings | AutoSettings) -> bool:
    """Say whether to spend more on a cube, as `settings` that rerun their scales do on an image."""
    return isinstance(settings, AutoSettings) and settings.rerun


def _sum_of_planes(cube: Cube, settings: Settings | AutoSettings, atoms: Tensor | None, seed: int) -> Tensor:
    """Denoise the sum of the planes, and return it as the relative rate of each."""
    counts, weights = cube.counts.sum(0, keepdim=True), cube.weights.sum(0, keepdim=True)
    exposure = None if cube.exposure is None else weights
    rate = each_alone(counts, exposure, settings, atoms, Options(seed=seed))[0]
    return (rate / weights if exposure is None else rate).expand_as(cube.counts)


def _bands(cube: Cube) -> Tensor:
    weights = cube.weights.expand_as(cube.counts)
    return memberships(smooth_ratio(cube.counts, weights, *_BAND_WIDTHS, _BAND_PRIOR)[:, None])
