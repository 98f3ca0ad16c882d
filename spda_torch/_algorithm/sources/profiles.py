"""Fitting the blurred profiles of points and small ellipses to windows of counts, by Fisher scoring."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics.optics import core_width

_MARGIN = 6  # pixels around a window, into which its transforms wrap
_PIXEL_SPREAD = 0.25  # the most variance that sharing a point between two pixels adds
_OUTLINE = 4.5  # standard deviations, beyond which an ellipse is not drawn
_LEAST_PHOTONS = 0.1  # of a window's ground
_RELATIVE_DAMPING, _ABSOLUTE_DAMPING = 1e-4, 0.1  # added to the diagonal of the Fisher information


class Model(NamedTuple):
    """What lies in each window: one or two members on a sloping ground. Tensors are double."""

    members: Tensor  # [windows, members, 3]: the logarithm of the flux, and the offset in rows and columns
    spread: Tensor  # [windows, 3]: the members' own variances along rows and columns, and their covariance
    ground: Tensor  # [windows, 3]: the logarithm of its rate, and the slopes of that across the window

    def take(self, windows: Tensor | slice) -> "Model":
        return Model(*(field[windows] for field in self))

    def join(self, other: "Model") -> "Model":
        return Model(*(torch.cat(fields) for fields in zip(self, other, strict=True)))


def principal_axes(spread: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the larger and smaller variance of `spread` [windows, 3], and the larger one's angle."""
    rows, columns, both = spread.unbind(1)
    half = torch.hypot((rows - columns) / 2, both)
    return (rows + columns) / 2 + half, (rows + columns) / 2 - half, torch.atan2(2 * both, rows - columns) / 2


class Profiles:
    """Draws and fits models in windows that reach `radius` pixels from their centres."""

    def __init__(self, psf: Tensor, radius: int, most_spread: float) -> None:
        self.width, self._radius, self._most_spread = core_width(psf), radius, most_spread
        self._side = 2 * (radius + _MARGIN)
        top, left = (radius + _MARGIN - side // 2 for side in psf.shape)
        cut = F.pad(psf.double(), (left, left - 1, top, top - 1))
        self._transfer = torch.fft.rfft2(cut)
        rows, columns = (slice(max(0, side // 2 - radius), side // 2 + radius + 1) for side in psf.shape)
        self.wings = psf.clone()  # the PSF beyond a window
        self.wings[rows, columns] = 0
        self.steps = torch.arange(-radius, radius + 1, device=psf.device, dtype=torch.float64)
        y, x = torch.meshgrid(self.steps / radius, self.steps / radius, indexing="ij")
        self._plane = torch.stack([torch.ones_like(y), y, x])
        self._angles = 2 * math.pi * torch.fft.fftfreq(self._side, device=psf.device, dtype=torch.float64)

    def ground(self, model: Model) -> Tensor:
        """Return the rate of the ground [windows, side, side]."""
        return torch.tensordot(model.ground, self._plane, 1).exp()

    def blurred(self, model: Model) -> Tensor:
        """Return the rate of the members as the instrument sees them [windows, side, side]."""
        return self._members(model)[..., 1:-1, 1:-1].sum(1)

    def unblurred(self, model: Model) -> Tensor:
        """Return lone members in the scene [windows, side, side]. A point is shared among four pixels."""
        within = model.members[:, 0, 1:] % 1  # that sharing provides some of the spread
        narrower = self._within_limits(model.spread - F.pad(within * (1 - within), (0, 1)))
        spectrum = self._spectrum(model._replace(spread=narrower), cubic=False).sum(1)
        drawn = torch.fft.irfft2(spectrum, (self._side,) * 2).roll((self._radius,) * 2, (1, 2))
        # A thin, slanted ellipse ripples far beyond its outline.
        y, x = self.steps[:, None] - model.members[:, :1, 1:2], self.steps - model.members[:, :1, 2:]
        rows, columns, both = model.spread.T[..., None, None]
        rows, columns = rows + _PIXEL_SPREAD, columns + _PIXEL_SPREAD
        squared = (columns * y**2 - 2 * both * y * x + rows * x**2) / (rows * columns - both**2)
        return drawn[:, : len(self.steps), : len(self.steps)].clamp_min(0) * (squared < _OUTLINE**2)

    def improve(
        self, model: Model, counts: Tensor, exposure: Tensor, others: Tensor, fit_spread: bool
    ) -> Model:
        """Take one step towards the most likely model, changing the spread only with `fit_spread`.

        The `counts`, their `exposure` and the rate of `others` are [windows, side, side].
        """
        information, score = self._normal_equations(model, counts, exposure, others, fit_spread)
        step, spread = _solve(information, score), model.spread
        if fit_spread:  # the spread has limits, and the rest must suit the step that it can take
            most = (self.width**2 + spread[:, :2].mean(1, keepdim=True)) / 2
            spread = self._within_limits(spread + step[:, -3:].clamp(-most, most))
            score = score - (information[..., -3:] * (spread - model.spread)[:, None]).sum(2)
            step = _solve(information[:, :-3, :-3], score[:, :-3])
        most = step.new_tensor([1, self.width / 2, self.width / 2])
        members = model.members + step[:, 3:].view_as(model.members).clamp(-most, most)
        members[..., 1:].clamp_(-self._radius / 2, self._radius / 2)
        ground = model.ground + step[:, :3].clamp(-1, 1)
        ground[:, 0].clamp_(min=math.log(_LEAST_PHOTONS / len(self.steps) ** 2))
        ground[:, 1:].clamp_(-1, 1)
        return Model(members, spread, ground)

    def spread_error(self, model: Model, counts: Tensor, exposure: Tensor, others: Tensor) -> Tensor:
        """Return the standard error [windows] of a variance that is the same in all directions."""
        information, score = self._normal_equations(model, counts, exposure, others, fit_spread=True)
        mean = torch.zeros_like(score)
        mean[:, -3:-1] = 0.5
        return (mean * _solve(information, mean)).sum(1).clamp_min(0).sqrt()

    def _normal_equations(
        self, model: Model, counts: Tensor, exposure: Tensor, others: Tensor, fit_spread: bool
    ) -> tuple[Tensor, Tensor]:
        """Return the Fisher information and the score, for the ground, the members and any spread."""
        wide, ground = self._members(model), self.ground(model)
        own = wide[..., 1:-1, 1:-1]
        up, down = wide[..., :-2, 1:-1], wide[..., 2:, 1:-1]
        left, right = wide[..., 1:-1, :-2], wide[..., 1:-1, 2:]
        slopes = [ground[:, None] * self._plane]
        slopes.append(torch.stack([own, (up - down) / 2, (left - right) / 2], 2).flatten(1, 2))
        if fit_spread:  # spreading is diffusion
            twist = wide[..., 2:, 2:] + wide[..., :-2, :-2] - wide[..., 2:, :-2] - wide[..., :-2, 2:]
            slopes += [(up + down) / 2 - own, (left + right) / 2 - own, twist / 4]
        jacobian, rate = torch.cat(slopes, 1).flatten(2), own.sum(1) + ground + others
        information = (jacobian * (exposure / rate).flatten(1)[:, None]) @ jacobian.mT
        return information, (jacobian @ (counts / rate - exposure).flatten(1)[..., None])[..., 0]

    def _members(self, model: Model) -> Tensor:
        """Draw each member, with one more pixel all round: [windows, members, side + 2, side + 2]."""
        drawn = torch.fft.irfft2(self._spectrum(model, cubic=True) * self._transfer, (self._side,) * 2)
        inside = slice(_MARGIN - 1, _MARGIN + len(self.steps) + 1)
        return drawn[..., inside, inside].clamp_min(0)

    def _spectrum(self, model: Model, cubic: bool) -> Tensor:
        """Transform each member. A `cubic` shift does not widen it, and a linear one is never negative."""
        y, x = self._angles[:, None], self._angles[: self._side // 2 + 1]
        rows, columns, both = model.spread.T[..., None, None, None]
        spread = (rows * (y.cos() - 1) + columns * (x.cos() - 1) - both * (y.sin() * x.sin())).exp()
        flux, row, column = model.members.unbind(2)
        down, across = _shift(row, y[:, 0], cubic) * flux.exp()[..., None], _shift(column, x, cubic)
        return down[..., None] * across[..., None, :] * spread

    def _within_limits(self, spread: Tensor) -> Tensor:
        larger, smaller, angle = principal_axes(spread)
        larger, smaller = larger.clamp(0, self._most_spread), smaller.clamp(0, self._most_spread)
        cos, sin, excess = angle.cos(), angle.sin(), larger - smaller
        return torch.stack([smaller + excess * cos**2, smaller + excess * sin**2, excess * cos * sin], 1)


def _shift(offsets: Tensor, angles: Tensor, cubic: bool) -> Tensor:
    """Return the transform [..., angles] of the four taps that interpolate a shift by `offsets` [...]."""
    taps = offsets.floor()[..., None] + torch.arange(-1, 3, device=offsets.device)
    gap = (taps - offsets[..., None]).abs()
    weights = (1 - gap).clamp_min(0)
    if cubic:  # Catmull-Rom
        weights = torch.where(gap < 1, (1 - gap) * (1 + gap - 1.5 * gap**2), (1 - gap) * (2 - gap) ** 2 / 2)
    return (weights[..., None] * torch.exp(-1j * taps[..., None] * angles)).sum(-2)


def _solve(information: Tensor, score: Tensor) -> Tensor:
    """Solve with a little damping, which holds still whatever the photons say nothing about."""
    diagonal = information.diagonal(dim1=1, dim2=2)
    damping = torch.diag_embed(_RELATIVE_DAMPING * diagonal + _ABSOLUTE_DAMPING)
    return torch.linalg.solve_ex(information + damping, score)[0]
