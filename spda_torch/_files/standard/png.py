"""PNG, through Pillow, and imagecodecs for what Pillow would cut to 8 bits."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import PIL.Image
from PIL import PngImagePlugin

from ..._detector.warning import warn
from ..._extras import require
from ..errors import FormatError
from ..formats import first_bytes
from ..image import Image
from ..reader import Candidate, Options, Rank
from ..record import RECORD_KEY, Record, record_text

_BIT_DEPTH_OFFSET = 24  # In the IHDR chunk, which always comes first.


def images(path: Path, options: Options) -> Iterator[list[Candidate]]:
    # Not `PIL.Image.open`, whose own size limit is far below ours.
    with PngImagePlugin.PngImageFile(path) as picture:
        if picture.n_frames > 1:
            raise FormatError("is an animated PNG: save its frames as a multi-page TIFF")
        bands = len(picture.getbands())
        shape = (picture.height, picture.width, bands) if bands > 1 else (picture.height, picture.width)
        found = [Candidate(("0",), shape, partial(_load, path, picture, indices=False))]
        if picture.mode == "P":
            found.append(Candidate(("indices",), shape, partial(_load, path, picture, True), Rank.MINOR))
        yield found


def _load(path: Path, picture: PngImagePlugin.PngImageFile, indices: bool) -> Image:
    if picture.mode == "P":
        data = np.asarray(picture) if indices else _apply_palette(picture)
    else:
        depth = first_bytes(path, _BIT_DEPTH_OFFSET + 1)[-1]
        transparent = picture.info.get("transparency")
        data = _stored_values(path, picture, depth)
        if transparent is not None and data.shape[2:] != (4,):
            data = _with_alpha(data, transparent, depth)
    native = {"png": {"dpi": picture.info["dpi"]} if "dpi" in picture.info else {}}
    image = Image(data, "YXS"[: data.ndim], native=native)
    return image.without_alpha() if data.shape[2:] in ((2,), (4,)) else image


def _stored_values(path: Path, picture: PIL.Image.Image, depth: int) -> np.ndarray:
    if depth == 16 and len(picture.getbands()) > 1:
        return require("imagecodecs", "codecs", "A 16-bit colour PNG").png_decode(path.read_bytes())
    data = np.asarray(picture)
    if depth in (2, 4):  # Pillow stretches these to 0..255.
        return data // (255 // (2**depth - 1))
    return data.astype(np.uint16) if depth == 16 else data  # Older Pillow widens these to 32 bits.


def _with_alpha(data: np.ndarray, transparent: int | tuple[int, ...], depth: int) -> np.ndarray:
    """Append a sample of opacity to a picture in which one value, or one colour, is `transparent`."""
    samples = np.atleast_3d(data.astype(np.uint16))
    stored = np.minimum(transparent, 2**depth - 1)  # Pillow gives a 1-bit 1 as 255.
    return np.dstack([samples, (samples != stored).any(-1) * np.uint16(65535)])


def _apply_palette(picture: PIL.Image.Image) -> np.ndarray:
    data = np.asarray(picture.convert("RGBA"))
    if (data[..., :3] == data[..., :1]).all():
        return data[..., 2:] if "transparency" in picture.info else data[..., 0]
    warn("read through its colour palette: if that is a false-colour table, pass --select indices")
    return data if "transparency" in picture.info else data[..., :3]


def check(image: Image, dtype: str) -> None:
    colour = image.data.shape[2:] == (3,) and image.image_axes == (0, 1)
    if image.data.ndim > 2 and not colour:
        raise FormatError(f"PNG cannot hold a stack of shape {image.data.shape}: write .tif")
    if dtype == "uint16" and (colour or image.alpha is not None):
        raise FormatError("16-bit PNG is written only as plain grey: write .tif, or pass --dtype uint8")


def write(path: Path, image: Image, record: Record) -> None:
    data = image.data
    if image.alpha is not None:
        data = np.dstack([data, np.rint(image.alpha * 255).astype(np.uint8)])
    text = PngImagePlugin.PngInfo()
    text.add_text(RECORD_KEY, record_text(record))
    PIL.Image.fromarray(data).save(path, "PNG", pnginfo=text, **image.native.get("png", {}))
