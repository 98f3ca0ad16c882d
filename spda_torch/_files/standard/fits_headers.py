"""The headers and tables that travel with a FITS image."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._detector.warning import warn
from ..._extras import require
from ..._labels.axes import Label
from ..._labels.sky import Sky, describe

fits = require("astropy.io.fits", "fits", "FITS")

_ARCSECONDS = {"deg": 3600.0, "degree": 3600.0, "degrees": 3600.0, "arcmin": 60.0, "arcsec": 1.0, "mas": 1e-3}
# Simulators of point spread functions write no WCS, only one of these, in arcseconds.
_PIXEL_SCALES = ("PIXELSCL", "PIXSCALE", "PIXSCAL1", "SECPIX")
# Without distortions, which a map seldom repeats.
_CORE_WCS = r"C(TYPE|UNIT|RPIX|RVAL|DELT|ROTA){0}|(CD|PC){0}_{0}|RADEC?SYS|EQUINOX|L(ON|AT)POLE"


@dataclass(frozen=True)
class Headers:
    image: Any
    primary: Any
    """The primary header if the image is in an extension, else None."""
    companions: list[Any]
    """Extensions that the image's header may point to: distortions, energy bands, good time intervals.

    Each is an HDU that was made here, or the bytes of one that was read.
    """

    @property
    def has_wcs(self) -> bool:
        return any(re.fullmatch(r"C(TYPE|DELT)\d|CD1_1", key) for key in self.image)

    def coordinates(self, shape: tuple[int, ...]) -> tuple[list[Label], Sky | None] | None:
        """What the WCS says of each axis or, without one, what IRAF's and CIAO's physical pixels do."""
        from astropy.wcs import WCS  # Slow to import, and needed only to compare two files.

        header, numbers = self.image, range(len(shape), 0, -1)
        core = _CORE_WCS.format(f"[1-{len(shape)}]")
        try:
            if not any(f"CRVAL{number}" in header for number in numbers):
                if "LTV1" not in header and "LTV2" not in header:
                    return None
                steps = [(header.get(f"LTM{n}_{n}", 1), header.get(f"LTV{n}", 0)) for n in numbers]
                physical = [
                    (np.arange(size) + 1 - ltv) / ltm for size, (ltm, ltv) in zip(shape, steps, strict=True)
                ]
                return [Label("", "", values) for values in physical], None
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Astropy reports each thing that it mends.
                cards = {key: header[key] for key in header if re.fullmatch(core, key)}
                return describe(WCS({"WCSAXES": len(shape), **cards}), shape)
        except (ValueError, TypeError, KeyError, fits.VerifyError) as error:
            warn(f"a WCS cannot be read ({error}), so only shapes are compared")
            return None

    def arcseconds(self, numbers: tuple[int, int]) -> tuple[float, ...] | None:
        """The size of a pixel on the sky along the FITS axes with these numbers, if the header gives it."""
        # A scale that is not a number is as good as none.
        header = {
            key: value
            for key, value in self.image.items()
            if isinstance(value, int | float) or key.startswith(("CTYPE", "CUNIT"))
        }
        if any(f"CD{row}_{column}" in header for row in numbers for column in numbers):
            matrix = [[header.get(f"CD{row}_{column}", 0) for column in numbers] for row in numbers]
        else:
            matrix = [
                [header.get(f"CDELT{row}", 0) * header.get(f"PC{row}_{col}", row == col) for col in numbers]
                for row in numbers
            ]
        # Degrees are the default only on the sky: CDELT1 = 1 with no unit and no projection means pixels.
        kind = str(header.get(f"CTYPE{numbers[0]}", ""))
        has_projection = kind[4:5] == "-"  # As in "RA---TAN".
        default_unit = "deg" if has_projection or np.abs(matrix).max() < 1 else ""
        unit = str(header.get(f"CUNIT{numbers[0]}") or default_unit).strip().lower()
        sizes = np.hypot(*np.array(matrix, float)) * _ARCSECONDS.get(unit, 0)
        if sizes.all():
            return tuple(sizes.tolist())
        scale = next((header[key] for key in _PIXEL_SCALES if key in header), 0)
        return (float(scale),) * 2 if scale > 0 else None
