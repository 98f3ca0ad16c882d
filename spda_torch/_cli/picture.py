"""Captioned grey panels side by side, drawn with Pillow so that no extra is needed."""

import math

import numpy as np
from PIL import Image, ImageDraw, ImageFont

_SIDE, _MIN_WIDTH, _MARGIN, _CAPTION = 640, 280, 8, 28


def _panel(values: np.ndarray) -> Image.Image:
    """Resize by a whole factor only: interpolation would make the noise look smoother than it is."""
    picture = Image.fromarray(np.nan_to_num(values).astype(np.float32))
    side = max(picture.size)
    if side > 2 * _SIDE:
        picture = picture.reduce(math.ceil(side / (2 * _SIDE)))
    zoom = max(1, _SIDE // side)
    grey = Image.fromarray(np.rint(np.clip(np.asarray(picture), 0, 1) * 255).astype(np.uint8))
    return grey.resize((grey.width * zoom, grey.height * zoom), Image.Resampling.NEAREST)


def draw_panels(panels: dict[str, np.ndarray]) -> Image.Image:
    """Lay out `panels`, caption to [height, width] array, with 0 as black and 1 as white."""
    pictures = [_panel(values) for values in panels.values()]
    step = max(pictures[0].width, _MIN_WIDTH) + _MARGIN
    sheet = Image.new("L", (step * len(pictures) + _MARGIN, pictures[0].height + _CAPTION + _MARGIN), 255)
    font = ImageFont.load_default(16)
    for index, (caption, picture) in enumerate(zip(panels, pictures, strict=True)):
        left = _MARGIN + index * step
        ImageDraw.Draw(sheet).text((left, 5), caption, fill=0, font=font)
        sheet.paste(picture, (left, _CAPTION))
    return sheet


def preview_panels(photons: np.ndarray, expected: np.ndarray) -> dict[str, np.ndarray]:
    """Before, after and residual, from [height, width] photon counts (NaN if missing) and their estimate."""
    white = float(np.percentile(expected, 99.9)) or 1.0
    residual = np.nan_to_num((photons - expected) / np.sqrt(np.maximum(expected, 1e-6)))
    return {
        "before (square-root scale)": np.sqrt(np.maximum(photons, 0) / white),
        "after (same scale)": np.sqrt(np.maximum(expected, 0) / white),
        "residual (-3 to +3 sigma)": 0.5 + residual / 6,
    }
