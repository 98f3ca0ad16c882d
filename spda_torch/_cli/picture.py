"""Captioned panels side by side, drawn with Pillow so that no extra is needed."""

import math

import numpy as np
from PIL import Image, ImageDraw, ImageFont

_SIDE, _MIN_WIDTH, _MARGIN, _CAPTION = 640, 280, 8, 28
_FRAME = (150, 150, 150)  # or a white panel would have no edge


def _reduction(shape: tuple[int, ...]) -> int:
    return math.ceil(max(shape[:2]) / (2 * _SIDE))


def _panel(values: np.ndarray) -> Image.Image:
    """Resize by a whole factor only: interpolation would make the noise look smoother than it is."""
    bands = np.moveaxis(np.atleast_3d(np.nan_to_num(values).astype(np.float32)), -1, 0)
    reduced = np.dstack(
        [np.asarray(Image.fromarray(band).reduce(_reduction(values.shape))) for band in bands]
    )
    levels = np.rint(np.clip(reduced, 0, 1) * 255).astype(np.uint8)
    picture = Image.fromarray(levels if values.ndim == 3 else levels[..., 0])
    zoom = max(1, _SIDE // max(values.shape[:2]))
    return picture.resize((picture.width * zoom, picture.height * zoom), Image.Resampling.NEAREST)


def draw_panels(panels: dict[str, np.ndarray]) -> Image.Image:
    """Lay out `panels`, caption to [height, width] or RGB [height, width, 3], with 0 black and 1 white."""
    pictures = [_panel(values) for values in panels.values()]
    step = max(pictures[0].width, _MIN_WIDTH) + _MARGIN
    mode = "RGB" if any(picture.mode == "RGB" for picture in pictures) else "L"
    sheet = Image.new(
        mode, (step * len(pictures) + _MARGIN, pictures[0].height + _CAPTION + _MARGIN), "white"
    )
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(16)
    for index, (caption, picture) in enumerate(zip(panels, pictures, strict=True)):
        left = _MARGIN + index * step
        pen.text((left, 5), caption, fill="black", font=font)
        sheet.paste(picture, (left, _CAPTION))
        if picture.mode == "RGB":
            pen.rectangle(
                (left - 1, _CAPTION - 1, left + picture.width, _CAPTION + picture.height), None, _FRAME
            )
    return sheet


def preview_panels(photons: np.ndarray, expected: np.ndarray) -> dict[str, np.ndarray]:
    """Before, after and misfit, from [height, width] photon counts (NaN if missing) and their estimate."""
    from spda_torch._arrays import significance  # Late, as SciPy is slow to import.

    white = float(np.percentile(expected, 99.9)) or 1.0
    sigmas = significance.residual_significance(photons, expected)
    shrunk = significance.strongest_in_blocks(sigmas, _reduction(sigmas.shape))
    return {
        "before (square-root scale)": np.sqrt(np.maximum(photons, 0) / white),
        "after (same scale)": np.sqrt(np.maximum(expected, 0) / white),
        "missed (red), made up (blue)": significance.colours(shrunk),
    }
