"""Sources under a known PSF, fitted together."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._numerics.chunks import chunks, joined
from ..._numerics.optics import Optics
from ..._numerics.resampling import bin_sum
from .field import Field, Windows, deviance
from .profiles import Model, Profiles, principal_axes
from .vetting import BEAD_PHOTONS, BLOB_CONTRAST, Evidence

ITERATIONS = 6
"""Of Fisher scoring, for a fit from a rough guess."""

_PARAMETERS = 9  # of an ellipse or a pair on its ground; the Jacobian holds a window for each
_LEAST_OBSERVED = 0.25  # of a source's light
_WINDOW_DEVIATIONS = 7  # a window's side must hold so many standard deviations of its source
_OUTSHINES = 4  # times the peak of its neighbours
# A highlight taken for a point comes out many times too bright. So a source must either be beyond doubt, or
# stand well above the relief of the image around it.
_SURE_GAIN = 150.0  # nats
_OVER_RELIEF = 2.5  # times
_RELIEF_BLOCK, _RELIEF_REACH = 8, 5  # it is measured on blocks of so many pixels, within so many blocks
_POINTS_IN_A_CROWD = 3.0  # a crowd of points is a star field at so many times less contrast than other blobs


class StarField(Field):
    """A field in which each window has a `model`, which the `profiles` draw."""

    def __init__(self, counts: Tensor, exposure: Tensor, profiles: Profiles, places: Tensor, model: Model):
        super().__init__(counts, exposure, places, len(profiles.steps) // 2)
        self.profiles = profiles
        self._draw(model)

    def with_sources(self, places: Tensor, model: Model) -> "StarField":
        """Return a field of other sources in the same images."""
        return StarField(self.counts, self.exposure, self.profiles, places, model)

    def settle(self, iterations: int, *, fit_spread: bool) -> "StarField":
        """Fit all sources together, in place. Their sizes change only with `fit_spread`."""
        for _ in range(iterations):
            self._draw(self.improve(self.model, fit_spread=fit_spread))
        return self

    def refitted(self, kept: Tensor, disturbed: Tensor) -> "StarField":
        model, moving = self.model, (kept & disturbed).nonzero()[:, 0]
        if len(moving):
            moved = self.with_sources(self.places[moving], model.take(moving))
            pairs = zip(model, moved.settle(ITERATIONS // 2, fit_spread=True).model, strict=True)
            model = Model(*(old.index_copy(0, moving, new) for old, new in pairs))
        return self.with_sources(self.places[kept], model.take(kept))

    def vet(self) -> Tensor:
        evidence, blur = Evidence(self), self.profiles.width**2
        spread = principal_axes(self.model.spread)[0].view_as(evidence.peak)  # along the longer axis
        starlike = (spread < blur / 2) & (evidence.photons > BEAD_PHOTONS)
        pointlike = spread < blur / 2 + 2 * self.spread_error().view_as(spread)
        beneath = self.under_source(self.ground + self.others)
        outshines = evidence.peak > _OUTSHINES * self.others.amax((1, 2), keepdim=True)
        y, x = (axis - self.under_source(axis) for axis in (self.steps[:, None], self.steps))
        return (
            evidence.explains_its_window()
            & (self.under_source(self.window_exposure > 0) > _LEAST_OBSERVED)
            & (spread < (len(self.steps) / _WINDOW_DEVIATIONS) ** 2)
            & (evidence.peak > torch.where(pointlike, 1.0, BLOB_CONTRAST) * beneath)
            & (evidence.stands_apart() | outshines | starlike)
            & evidence.leaves_no_streak(y, x, blur + spread)
            & ((evidence.gain > _SURE_GAIN) | (self.under_source(self.rate) > _OVER_RELIEF * self._relief()))
            & evidence.is_uncrowded(
                self.under_source(self.ground) / torch.where(starlike, _POINTS_IN_A_CROWD, 1.0)
            )
        ).flatten()

    def improve(self, model: Model, *, fit_spread: bool) -> Model:
        """Improve another `model` of each window, with its neighbours as they are."""
        parts = [self.profiles.improve(model.take(p), *self._data(p), fit_spread) for p in self._parts()]
        return Model(*(torch.cat(field) for field in zip(*parts, strict=True)))

    def misfit(self, model: Model) -> Tensor:
        """Return the deviance [sources] of each window under `model`."""
        rate = self._blurred(model) + self.profiles.ground(model) + self.others
        return deviance(self.window_counts, self.window_exposure * rate).flatten()

    def spread_error(self) -> Tensor:
        """Return the standard error [sources] of each one's own variance."""
        return torch.cat(
            [self.profiles.spread_error(self.model.take(p), *self._data(p)) for p in self._parts()]
        )

    def wings(self) -> Tensor:
        """Return the rate [images, height, width] that the sources have beyond their windows."""
        if not self.profiles.wings.any():
            return torch.zeros_like(self.counts)
        flux = self.model.members[:, 0, 0].exp()
        points = torch.zeros_like(self.counts).index_put_(tuple(self.places.T), flux, accumulate=True)
        return Optics(self.profiles.wings, points.shape).blur(points).clamp_min(0)

    def _relief(self) -> Tensor:
        """Return how much the rate varies far around each source [sources, 1, 1], sources apart."""
        rest = self.counts - self.exposure * (self.windows.paste(self.rate) + self.wings())
        counts, exposure = (bin_sum(image, _RELIEF_BLOCK) for image in (rest, self.exposure))
        blocks = self.places // self.places.new_tensor([1, _RELIEF_BLOCK, _RELIEF_BLOCK])
        windows = Windows(blocks, counts, _RELIEF_REACH)
        counts, exposure = windows.cut(counts).flatten(1), windows.cut(exposure).flatten(1)
        rates = (counts / exposure).where(exposure >= exposure.amax(1, keepdim=True) / 4, torch.nan)
        low, high = rates.nanquantile(rates.new_tensor([0.1, 0.9]), dim=1)
        return (high - low)[:, None, None]

    def _parts(self) -> Iterator[slice]:
        return chunks(len(self.places), _PARAMETERS * len(self.steps) ** 2)

    def _data(self, part: slice) -> tuple[Tensor, Tensor, Tensor]:
        return self.window_counts[part], self.window_exposure[part], self.others[part]

    def _blurred(self, model: Model) -> Tensor:
        return joined([self.profiles.blurred(model.take(part)) for part in self._parts()])

    def _draw(self, model: Model) -> None:
        self.model, self.ground = model, self.profiles.ground(model)
        self._set_rate(self._blurred(model))
