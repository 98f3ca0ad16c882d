"""FITS, through astropy."""

import gzip
import io
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..._detector.warning import warn
from ..._labels.axes import Label
from ..._labels.missing import union
from ..._labels.sky import STALE_CARDS, name_of_type
from ..errors import FormatError, check_header, check_total, damaged
from ..events import lists
from ..formats import GZIP_MAGIC, first_bytes
from ..image import Image
from ..reader import Candidate, Options, Rank, is_image, rank_by_shape
from ..record import RECORD_KEY, Record, record_text
from .fits_headers import Headers, fits

# Image extensions that are part of a WCS, not pictures.
_DISTORTION_TABLES = ("WCSDVARR", "D2IMARR")
_BLOCK, _CARD, _LONGEST_HEADER = 2880, 80, 2**24  # Bytes.
_LARGEST_PLACEHOLDER = 2**22  # Bytes.


def images(path: Path, options: Options) -> Iterator[list[Candidate]]:
    zipped = first_bytes(path, 2) == GZIP_MAGIC
    with (gzip.open if zipped else open)(path, "rb") as stream, path.open("rb") as file:
        if zipped:
            _check_packed(stream)
        with fits.open(file, memmap=False, do_not_scale_image_data=True) as opened:
            yield _candidates(_extensions(opened, stream), options)


def _check_packed(stream: IO[bytes] | gzip.GzipFile) -> None:
    """Check each size before unpacking that much, which astropy does to reach the next header.

    Reading to the end also checks the gzip's own length and CRC.
    """
    total, text = 0, bytearray()
    while block := stream.read(_BLOCK):
        text += block
        if len(text) > _LONGEST_HEADER:
            raise damaged(f"a header runs past the limit of {_LONGEST_HEADER:,} bytes")
        if any(block[start : start + _CARD].rstrip() == b"END" for start in range(0, _BLOCK, _CARD)):
            header, text = fits.Header.fromstring(bytes(text)), bytearray()
            if "TFIELDS" not in header:
                check_header([header[f"NAXIS{number}"] for number in range(header.get("NAXIS", 0), 0, -1)])
            total += max(header.data_size, 0)
            check_total(total // 8, "values in all its extensions", "unpack it with gunzip, and --select one")
            stream.seek(max(header.data_size_padded, 0), io.SEEK_CUR)


def _extensions(opened: Any, stream: IO[bytes] | gzip.GzipFile) -> list[Any]:
    """Every HDU. Astropy treats a broken header much as it does the other bytes that may follow the last."""
    hdus: list[Any] = []
    with warnings.catch_warnings(), suppress(OSError):
        warnings.filterwarnings("ignore", "Error validating header")
        hdus.extend(iter(opened))
    last = hdus[-1].fileinfo()
    stream.seek(last["datLoc"] + last["datSpan"])
    rest = stream.read(len(b"XTENSION"))
    if rest and b"XTENSION".startswith(rest):
        raise damaged(f"the header of extension {len(hdus)} cannot be read")
    if rest.strip(b"\0 \r\n"):
        warn(f"what follows HDU {len(hdus) - 1} is not a FITS extension: left out")
    return hdus


def _candidates(hdus: Any, options: Options) -> list[Candidate]:
    named = [((str(index), hdu.name, f"{hdu.name},{hdu.ver}"), hdu) for index, hdu in enumerate(hdus)]
    events = [
        Candidate(names, None, partial(_bin, hdus, hdu, options), Rank.MINOR)
        for names, hdu in named
        if _is_event_list(hdu)
    ]
    if options.binning:
        if not events:
            raise FormatError("holds no event list, so it cannot be binned: leave out --bin")
        return events
    found = []
    for names, hdu in named:
        if hdu.is_image and hdu.name not in _DISTORTION_TABLES and is_image(hdu.shape):
            rank = Rank.MINOR if hdu is _mask_of(hdus, hdus[0]) else rank_by_shape(hdu.shape)
            if events and (rank is Rank.MINOR or (hdu.size <= _LARGEST_PLACEHOLDER and not np.ptp(hdu.data))):
                rank = Rank.ON_REQUEST  # Some writers put a placeholder before the events.
            found.append(Candidate(names, hdu.shape, partial(_load, hdus, hdu), rank))
    return events + found


def _mask_of(hdus: list[Any], hdu: Any) -> Any:
    """The extension in which astropy's CCDData marks the missing pixels of its image, or None."""
    masks = (other for other in hdus[1:2] if other.name == "MASK" and other.header["BITPIX"] == 8)
    return next(
        (mask for mask in masks if hdu is hdus[0] and mask.is_image and mask.shape == hdu.shape), None
    )


def _companions(hdus: list[Any]) -> list[bytes]:
    companions = []
    for other in hdus[1:]:
        if other.name in _DISTORTION_TABLES or (_is_table(other) and not _is_event_list(other)):
            check_header([other.size])
            companions.append(_stored(other))
    return companions


def _stored(hdu: Any) -> bytes:
    """An extension as the file holds it. Astropy's `copy` fails on columns of variable length."""
    place = hdu.fileinfo()
    place["file"].seek(place["hdrLoc"])
    header_size = place["datLoc"] - place["hdrLoc"]
    padded_size = header_size + place["datSpan"]
    content = place["file"].read(padded_size)
    if len(content) < header_size + hdu.size:
        raise damaged(f"it breaks off in the extension {hdu.name}")
    return bytes(content).ljust(padded_size, b"\0")


def _restored(companion: Any) -> Any:
    """One of `Headers.companions` as an HDU."""
    if not isinstance(companion, bytes):
        return companion
    hdu = fits.open(io.BytesIO(fits.PrimaryHDU().header.tostring().encode() + companion))[1]
    hdu = hdu.copy() if hdu.is_image else hdu  # With any scaling applied, since those keys are dropped.
    _mend(hdu.header)
    return hdu


def _bin(hdus: Any, hdu: Any, options: Options) -> Image:
    for number, things in ((hdu.header["NAXIS2"], "events"), (hdu.size // 8, "values in its list")):
        check_total(number, things, "filter the list by time or region first")
    counts, off_sky, header, tables = lists.make_image(hdu, hdus[0].header, options.binning)
    names = {table.name for table in tables}
    kept = _companions([other for other in hdus if other.name not in names])
    # As the primary image, where the observatories' own tools put it.
    return _image(counts, off_sky, Headers(header, None, tables + kept))


def _load(hdus: Any, hdu: Any) -> Image:
    header = hdu.header.copy()
    primary = None if hdu is hdus[0] else hdus[0].header.copy()
    data, missing = _physical(hdu.data, header)
    if (mask := _mask_of(hdus, hdu)) is not None:
        missing = union(missing, mask.data != 0)
    if any(map(_is_event_list, hdus)):
        warn("it also holds an event list: pass --bin to denoise that instead")
    return _image(data, missing, Headers(header, primary, _companions(hdus)))


def _physical(stored: np.ndarray, header: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """The values, and where they are BLANK. Some versions of astropy overlook a BLANK of 0, or of uint16."""
    blank, integers = header.get("BLANK"), stored.dtype.kind in "iu"
    missing = stored == blank if integers and isinstance(blank, int) else None
    scale, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
    if (scale, zero) == (1, 0):
        return stored, missing
    if scale == 1 and stored.dtype.kind == "i" and zero == -int(np.iinfo(stored.dtype).min):
        unsigned = np.dtype(f"u{stored.itemsize}")  # This is how FITS stores unsigned integers.
        return stored.astype(unsigned) + unsigned.type(int(zero)), missing
    values: np.ndarray = stored.astype(np.float64 if stored.itemsize > 2 else np.float32)
    return values * float(scale) + float(zero), missing


def _image(data: np.ndarray, missing: np.ndarray | None, headers: Headers) -> Image:
    # FITS counts axes from the last.
    numbers, get = range(data.ndim, 0, -1), headers.image.get
    labels = [Label(name_of_type(get(f"CTYPE{n}", "")), str(get(f"CUNIT{n}", ""))) for n in numbers]
    only_native = ("the WCS",) if headers.has_wcs else ()
    image = Image.labelled(data, labels, missing=missing, native={"fits": headers}, only_native=only_native)
    # The sides of one plane are not in doubt. Had they been no space, that has been said.
    return replace(image, axes="", labels=()) if data.ndim == 2 else image


def _is_table(hdu: Any) -> bool:
    # Before astropy 7 a tile-compressed image is a BinTableHDU too.
    return isinstance(hdu, (fits.BinTableHDU, fits.TableHDU)) and not hdu.is_image


def _is_event_list(hdu: Any) -> bool:
    if not _is_table(hdu):
        return False
    columns = {name.upper() for name in hdu.columns.names}
    marked = {hdu.name, hdu.header.get("HDUCLAS1")} & {"EVENTS", "EVENT"}
    return bool(marked) or {"X", "Y", "TIME"} <= columns


def _mend(header: Any) -> Any:
    """Drop, in place, stale cards and those too broken to write, which must not cost the user the result."""
    for index, card in reversed(list(enumerate(header.cards))):
        try:
            card.verify("silentfix+exception")
            if card.keyword not in STALE_CARDS:
                continue
        except (ValueError, fits.VerifyError):
            warn(f"the header card {card.keyword!r} is not valid FITS: left out")
        del header[index]
    return header


def write(path: Path, image: Image, record: Record) -> None:
    source = image.native.get("fits") or Headers(fits.Header(), None, [])
    header = _mend(source.image.copy(strip=True))
    if record.get("exposure"):  # The result is then per unit exposure.
        header.remove("BUNIT", ignore_missing=True)
    header["LONGSTRN"] = "OGIP 1.0"  # Declares the CONTINUE cards that the record needs.
    header[RECORD_KEY] = record_text(record)
    header.add_history("Denoised by spda-torch. The settings are in the SPDA keyword.")
    if source.primary is None:
        hdus = [fits.PrimaryHDU(image.data, header)]
    else:
        primary = _mend(source.primary.copy(strip=True))
        hdus = [fits.PrimaryHDU(header=primary), fits.ImageHDU(image.data, header)]
    hdus += map(_restored, source.companions)
    fits.HDUList(hdus).writeto(path, output_verify="silentfix+warn")
