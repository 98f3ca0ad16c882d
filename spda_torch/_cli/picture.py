"""Captioned panels side by side, drawn with Pillow so that no extra is needed."""

import math

import numpy as np
from PIL import Image, ImageDraw, ImageFont

_SIDE = 640  # In pixels, as are the next. A panel is enlarged up to this, or reduced to twice this.
_MIN_WIDTH = 280  # Room for the longest caption.
_MARGIN = 8
_CAPTION, _CAPTION_TOP, _FONT_SIZE = 28, 5, 16
_FRAME = (150, 150, 150)  # Grey, or a white panel would have no edge.
_WHITE_PERCENTILE = 99.9  # A few bright sources must not leave the rest black.


def _reduction(shape: tuple[int, ...]) -> int:
    return math.ceil(max(shape[:2]) / (2 * _SIDE))


def _panel(values: np.ndarray) -> Image.Image:
    """Resize by a whole factor only: interpolation would make the noise look smoother than it is."""
    bands = np.moveaxis(np.atleast_3d(np.nan_to_num(values).astype(np.float32)), -1, 0)
    factor = _reduction(values.shape)
    reduced = np.dstack([np.asarray(Image.fromarray(band).reduce(factor)) for band in bands])
    levels = np.rint(np.clip(reduced, 0, 1) * 255).astype(np.uint8)
    picture = Image.fromarray(levels if values.ndim == 3 else levels[..., 0])
    zoom = max(1, _SIDE // max(values.shape[:2]))
    return picture.resize((picture.width * zoom, picture.height * zoom), Image.Resampling.NEAREST)


def draw_panels(panels: dict[str, np.ndarray]) -> Image.Image:
    """Lay out `panels`, caption to [height, width] or RGB [height, width, 3], with 0 black and 1 white."""
    pictures = [_panel(values) for values in panels.values()]
    step = max(pictures[0].width, _MIN_WIDTH) + _MARGIN
    mode = "RGB" if any(picture.mode == "RGB" for picture in pictures) else "L"
    size = (step * len(pictures) + _MARGIN, pictures[0].height + _CAPTION + _MARGIN)
    sheet = Image.new(mode, size, "white")
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(_FONT_SIZE)
    for index, (caption, picture) in enumerate(zip(panels, pictures, strict=True)):
        left = _MARGIN + index * step
        pen.text((left, _CAPTION_TOP), caption, fill="black", font=font)
        sheet.paste(picture, (left, _CAPTION))
        if picture.mode == "RGB":
            corners = (left - 1, _CAPTION - 1, left + picture.width, _CAPTION + picture.height)
            pen.rectangle(corners, outline=_FRAME)
    return sheet


def preview_panels(photons: np.ndarray, expected: np.ndarray) -> dict[str, np.ndarray]:
    """Before, after and misfit, from [height, width] photon counts (NaN if missing) and their estimate."""
    from spda_torch._arrays import significance  # Late, as SciPy is slow to import.

    white = float(np.percentile(expected, _WHITE_PERCENTILE)) or 1.0
    sigmas = significance.residual_significance(photons, expected)
    shrunk = significance.strongest_in_blocks(sigmas, _reduction(sigmas.shape))
    return {
        "before (square-root scale)": np.sqrt(np.maximum(photons, 0) / white),
        "after (same scale)": np.sqrt(np.maximum(expected, 0) / white),
        "missed (red), made up (blue)": significance.colours(shrunk),
    }
