"""Drawing fitted sources: as the instrument saw them, and as they are in the scene."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._numerics.optics import Optics
from ..._numerics.resampling import bin_sum, local_rate, total
from ..scene import Sources
from .field import deviance
from .profiles import Model, principal_axes
from .shapes import Shapes
from .star_field import StarField

_NEGLIGIBLE = 0.2  # a variance that a point does not take on, as its four pixels show as much
# Two points that are each shared among four pixels would run together, so they are nudged apart.
_TOUCHING = 3.0  # pixels between them
_NUDGE = 0.25  # pixels, towards the centre of each one's own pixel
_LEAST_GROUND = 0.05  # of the rate of the wings that lie on it
_APERTURE_DEVIATIONS = 4  # of a blurred source, beyond which its aperture fades out over two pixels
_POOR_FIT = 6.0  # standard deviations of the deviance


def draw_sources(shapes: Shapes, psf: Tensor) -> Sources:
    """Draw the sources, with the wings of the PSF that reach beyond their windows."""
    field = shapes.field
    rate, odds = field.windows.paste(field.rate), field.windows.paste(field.rate / field.ground)
    if (wings := field.wings()).any():
        rate = rate + wings
        rest = field.counts / (1 + odds) - field.exposure * wings
        ground = local_rate(rest, field.exposure, len(field.steps) / 4)
        odds = odds + wings / torch.maximum(ground, _LEAST_GROUND * wings + 1e-9)
    return Sources(
        rate=rate,
        background_share=1 / (1 + odds),
        aperture=_apertures(field),
        number=field.number,
        unblurred=_unblurred(field, _model_to_draw(shapes), psf),
    )


def _model_to_draw(shapes: Shapes) -> Model:
    """Make each faint point as wide as it could be unnoticed, and keep all apart and inside the image."""
    field = shapes.field
    error = field.spread_error().where(shapes.is_single, 0)
    widening = error.clamp_max(field.profiles.width**2) * (error > _NEGLIGIBLE)
    spread = field.model.spread + F.pad(widening[:, None].expand(-1, 2), (0, 1))

    flux, offsets = field.model.members.split([1, 2], 2)
    nudge = (offsets - offsets.round()).clamp(-_NUDGE, _NUDGE) * (shapes.gap < _TOUCHING)[:, None, None]
    centres = field.places[:, None, 1:]
    last = centres.new_tensor(field.counts.shape[1:]) - 1
    offsets = (offsets - nudge).clamp(-centres, last - centres)
    return Model(torch.cat([flux, offsets], 2), spread, field.model.ground)


def _unblurred(field: StarField, model: Model, psf: Tensor) -> Tensor:
    """Draw `model` in the scene [images, height, width], with the fluxes that predict its photons."""
    stamps, photons = field.profiles.unblurred(model), total(field.rate * field.window_exposure)
    core = Optics(psf - field.profiles.wings, field.exposure.shape)
    caught = field.windows.cut(core.gather(field.exposure))  # which differs from the exposure near a border
    return field.windows.paste(stamps * photons / total(stamps * caught).clamp_min(1e-12))


def _apertures(field: StarField) -> Tensor:
    """Mark [images, height, width] the sources that their profile fails, for the counts to correct them."""
    steps = field.steps
    deviation = (field.profiles.width**2 + principal_axes(field.model.spread)[0]).sqrt()
    extent = (_APERTURE_DEVIATIONS * deviation + 2).clamp_max(len(steps) / 2)
    aperture = (extent[:, None, None] - torch.hypot(steps[:, None], steps)).div(2).clamp(0, 1)

    def cells(windows: Tensor) -> Tensor:
        return bin_sum(windows * (aperture > 0), 2)

    expected = field.window_exposure * (field.rate + field.others + field.ground)
    misfit = deviance(cells(field.window_counts), cells(expected))
    usual = total((cells(field.window_exposure) > 0).to(misfit.dtype)) / 2  # half a nat for each cell
    return field.windows.paste(aperture * (misfit > usual + _POOR_FIT * usual.sqrt())).clamp_max(1)
