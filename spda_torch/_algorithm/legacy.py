"""The settings that no preset uses, but that users may: `faint`, `faint_below` and `filter_share`."""

from collections.abc import Callable

from torch import Tensor

from .._numerics.resampling import typical_rate
from .options import Options
from .outcome import Outcome, by_kind
from .settings import AutoSettings, Settings


def by_faintness(
    photons: Tensor,
    settings: Settings | AutoSettings,
    options: Options,
    recipe: dict[str, Tensor] | None,
    solve: Callable[[Tensor | slice, Settings | AutoSettings, Options], Outcome],
) -> Outcome:
    """Call ``solve(images, settings, options)``, with any `faint` settings for the faint images."""
    if isinstance(settings, Settings) or settings.faint is None:
        return solve(slice(None), settings, options)
    choices = (settings, settings.faint)

    def solve_kind(images: Tensor, faint: int, options: Options) -> Outcome:
        outcome = solve(images, choices[faint], options)
        return outcome._replace(recipe=outcome.recipe | {"faint": photons.new_tensor(faint)})

    faint = (
        typical_rate(photons, options.shared) < settings.faint_below if recipe is None else recipe["faint"]
    )
    return by_kind(faint.expand(len(photons)), options, solve_kind)


def fixed_filter_shares(settings: AutoSettings) -> list[float] | None:
    """Return the share of each chain of filters, if `filter_share` fixes them."""
    share = settings.filter_share
    return None if share is None else [share * (1 - share) ** turn for turn in range(len(settings.filters))]
