"""FITS, through astropy."""

import gzip
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from spda_torch._extras import require
from spda_torch._files import base

fits = require("astropy.io.fits", "fits", "FITS")

_GZIP_MAGIC = b"\x1f\x8b"
_STALE = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", "ZHECKSUM", "ZDATASUM")
# Image extensions that are part of a WCS, not pictures.
_DISTORTION_TABLES = ("WCSDVARR", "D2IMARR")


@dataclass(frozen=True)
class Headers:
    image: Any
    primary: Any
    """The primary header if the image is in an extension, else None."""
    companions: list[Any]
    """Extensions that the image's header may point to: distortions, energy bands, good time intervals."""

    @property
    def has_wcs(self) -> bool:
        return "CTYPE1" in self.image


def read(path: Path, select: str | None) -> base.Image:
    # Where a file breaks off, astropy goes on with the extensions that it could find, and at most warns.
    with path.open("rb") as file:
        if file.read(2) == _GZIP_MAGIC:
            with gzip.open(path) as stream:
                stream.seek(0, os.SEEK_END)  # Checks the length and the CRC, in constant memory.
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Error validating header")
        with path.open("rb") as file, fits.open(file, memmap=False, lazy_load_hdus=False) as hdus:
            return _read(hdus, select)


def _read(hdus: Any, select: str | None) -> base.Image:
    candidates = [
        base.Candidate((str(index), hdu.name, f"{hdu.name},{hdu.ver}"), hdu.shape, hdu)
        for index, hdu in enumerate(hdus)
        if hdu.is_image and hdu.name not in _DISTORTION_TABLES and base.is_image(hdu.shape)
    ]
    if not candidates and any(map(_is_event_list, hdus)):
        raise base.FormatError(
            "is an event list, not an image: bin the events first (dmcopy, gtbin or numpy.histogram2d)"
        )
    hdu = base.choose(candidates, select).handle
    header = hdu.header.copy()  # Before the data: astropy drops the scaling keys as it applies them.
    data, missing = hdu.data, None
    if "BLANK" in header and data.dtype.kind in "iu":
        # astropy turns BLANK into NaN, except in data that it keeps as integers.
        missing = data == header["BLANK"] + int(header.get("BZERO", 0))
    companions = []
    for other in hdus[1:]:
        if other.name in _DISTORTION_TABLES or (_is_table(other) and not _is_event_list(other)):
            base.check_header([other.size])
            companions.append(other.copy())
    headers = Headers(header, None if hdu is hdus[0] else hdus[0].header.copy(), companions)
    return base.Image(data, missing=missing, native={"fits": headers})


def _is_table(hdu: Any) -> bool:
    # Before astropy 7 a tile-compressed image is a BinTableHDU too.
    return isinstance(hdu, (fits.BinTableHDU, fits.TableHDU)) and not hdu.is_image


def _is_event_list(hdu: Any) -> bool:
    if not _is_table(hdu):
        return False
    columns = {name.upper() for name in hdu.columns.names}
    return "EVENTS" in (hdu.name, hdu.header.get("HDUCLAS1")) or {"X", "Y", "TIME"} <= columns


def _mend(header: Any) -> Any:
    """Drop, in place, stale cards and those too broken to write, which must not cost the user the result."""
    for index, card in reversed(list(enumerate(header.cards))):
        try:
            card.verify("silentfix+exception")
            if card.keyword not in _STALE:
                continue
        except (ValueError, fits.VerifyError):
            warnings.warn(f"the header card {card.keyword!r} is not valid FITS: left out", stacklevel=2)
        del header[index]
    return header


def write(path: Path, image: base.Image, record: base.Record) -> None:
    source = image.native.get("fits") or Headers(fits.Header(), None, [])
    header = _mend(source.image.copy(strip=True))
    if record.get("exposure"):  # The result is then per unit exposure.
        header.remove("BUNIT", ignore_missing=True)
    header["LONGSTRN"] = "OGIP 1.0"  # Declares the CONTINUE cards that the record needs.
    header[base.RECORD_KEY] = base.record_text(record)
    header.add_history("Denoised by spda-torch. The settings are in the SPDA keyword.")
    if source.primary is None:
        hdus = [fits.PrimaryHDU(image.data, header)]
    else:
        primary = _mend(source.primary.copy(strip=True))
        hdus = [fits.PrimaryHDU(header=primary), fits.ImageHDU(image.data, header)]
    for companion in source.companions:
        _mend(companion.header)
    fits.HDUList(hdus + source.companions).writeto(path, output_verify="silentfix+warn")
