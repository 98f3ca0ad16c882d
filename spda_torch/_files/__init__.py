"""Image files in and out.

Each row of `formats.FORMATS` is a module here. It reads as `reader.py` describes. If the format is written
it has `write(path, image, record)` and, where there are shapes that it cannot hold, `check(image, dtype)`.
"""

# ruff: noqa: F401
from .errors import FormatError, NeedsBinning
from .formats import DTYPES, FORMATS, format_of, is_folder, is_zarr, output_suffix, suffix_of
from .image import Image
from .reader import Options
from .reading import contents, load, read
from .writing import check_fits_in, check_output, rehearse, write
