"""The sources of one image, fitted together."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._numerics.chunks import chunks
from ..auto.sources import Windows, deviance
from .optics import Optics
from .profiles import Model, Profiles


class Field:
    """Sources at `places` [sources, 3] in one image, each with a window and a model of its own."""

    def __init__(self, counts: Tensor, exposure: Tensor, profiles: Profiles, places: Tensor, model: Model):
        self.counts, self.exposure, self.profiles = counts, exposure, profiles
        self.places, self.model = places, model
        self.windows = Windows(places, counts, len(profiles.steps) // 2)
        self.seen, self.exposed = self.windows.cut(counts), self.windows.cut(exposure)
        self._draw()

    def moved(self, places: Tensor, model: Model) -> "Field":
        return Field(self.counts, self.exposure, self.profiles, places, model)

    def settle(self, resolved: bool, iterations: int) -> None:
        """Fit all sources together."""
        for _ in range(iterations):
            self.model = self.improve(self.model, resolved)
            self._draw()

    def improve(self, model: Model, resolved: bool) -> Model:
        """Improve another `model` of each window, with its neighbours as they are."""
        parts = [self.profiles.improve(model.take(p), *data, resolved) for p, data in self._parts()]
        return Model(*(torch.cat(field) for field in zip(*parts, strict=True)))

    def misfit(self, model: Model) -> Tensor:
        """Return the deviance [sources] of each window under `model`."""
        rate = self.profiles.blurred(model) + self.profiles.ground(model) + self.others
        return deviance(self.seen, self.exposed * rate).flatten()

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
        for part in chunks(len(self.places), 9 * self.seen[0].numel()):
            yield part, (self.seen[part], self.exposed[part], self.others[part])

    def _draw(self) -> None:
        self.rate, self.ground = self.profiles.blurred(self.model), self.profiles.ground(self.model)
        self.others = (self.windows.cut(self.windows.paste(self.rate)) - self.rate).clamp_min(0)
