"""The sources of one image, fitted together."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._numerics.chunks import chunks
from ..._numerics.optics import Optics
from .gaussians import Windows, deviance
from .profiles import Model, Profiles

_PARAMETERS = 9  # of an ellipse or a pair on its ground; the Jacobian holds a window for each


class Field:
    """Sources at `places` [sources, 3] in one image, each with a window and a model of its own.

    `counts` and `exposure` are [1, height, width]. The other tensors are windows [sources, side, side]:
    `rate` is each source's own, `ground` that of its background, and `others` that of its neighbours.
    """

    def __init__(self, counts: Tensor, exposure: Tensor, profiles: Profiles, places: Tensor, model: Model):
        self.counts, self.exposure, self.profiles = counts, exposure, profiles
        self.places, self.model = places, model
        self.windows = Windows(places, counts, len(profiles.steps) // 2)
        self.window_counts, self.window_exposure = self.windows.cut(counts), self.windows.cut(exposure)
        self._draw()

    def with_sources(self, places: Tensor, model: Model) -> "Field":
        """Return a field of other sources in the same image."""
        return Field(self.counts, self.exposure, self.profiles, places, model)

    def settle(self, iterations: int, *, fit_spread: bool) -> None:
        """Fit all sources together. Their sizes change only with `fit_spread`."""
        for _ in range(iterations):
            self.model = self.improve(self.model, fit_spread=fit_spread)
            self._draw()

    def improve(self, model: Model, *, fit_spread: bool) -> Model:
        """Improve another `model` of each window, with its neighbours as they are."""
        parts = [self.profiles.improve(model.take(p), *data, fit_spread) for p, data in self._parts()]
        return Model(*(torch.cat(field) for field in zip(*parts, strict=True)))

    def misfit(self, model: Model) -> Tensor:
        """Return the deviance [sources] of each window under `model`."""
        rate = self.profiles.blurred(model) + self.profiles.ground(model) + self.others
        return deviance(self.window_counts, self.window_exposure * rate).flatten()

    def spread_error(self) -> Tensor:
        """Return the standard error [sources] of each one's own variance."""
        return torch.cat([self.profiles.spread_error(self.model.take(p), *data) for p, data in self._parts()])

    def wings(self) -> Tensor:
        """Return the rate [1, height, width] that the sources have beyond their windows."""
        if not self.profiles.wings.any():
            return torch.zeros_like(self.counts)
        flux = self.model.members[:, 0, 0].exp()
        points = torch.zeros_like(self.counts).index_put_(tuple(self.places.T), flux, accumulate=True)
        return Optics(self.profiles.wings, points.shape).blur(points).clamp_min(0)

    def _parts(self) -> Iterator[tuple[slice, tuple[Tensor, Tensor, Tensor]]]:
        for part in chunks(len(self.places), _PARAMETERS * self.window_counts[0].numel()):
            yield part, (self.window_counts[part], self.window_exposure[part], self.others[part])

    def _draw(self) -> None:
        self.rate, self.ground = self.profiles.blurred(self.model), self.profiles.ground(self.model)
        self.others = (self.windows.cut(self.windows.paste(self.rate)) - self.rate).clamp_min(0)
