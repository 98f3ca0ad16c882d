"""The table of formats, and which of them a path is."""

import importlib
import re
import zlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from .errors import FormatError

DTYPES = ("float32", "float64", "uint8", "uint16", "uint32")
_ZARR_MARKERS = (".zgroup", ".zarray", "zarr.json")
SIZE, INTERVAL, COORDINATES = "the pixel size", "the frame interval", "the coordinates"
CHANNELS, SIGNAL = "the list of channel names", "the signal's kind or beam energy"
# How each format begins.
_MAGIC = {
    ".fits": rb"SIMPLE  =",
    ".tif": rb"II[*+]\0|MM\0[*+]",
    ".png": rb"\x89PNG",
    ".npy": rb"\x93NUMPY",
    ".npz": rb"PK\x03\x04.*\.npy",
    ".mat": rb"MATLAB \d\.\d MAT",
    ".h5": rb"(.{512})?\x89HDF",
    ".mrc": rb".{208}MAP[ \0].*\0",
    ".czi": rb"ZISRAWFILE",
    ".nd2": rb"\xda\xce\xbe\x0a",
    ".lif": rb"p\0\0\0.{4}\*",
    ".ptu": rb"PQTTTR",
    ".sdt": rb".{42}\*IDENTIFICATION",
    ".dm3": rb"\0\0\0\x03.{4}\0\0\0[\0\x01]",
    ".dm4": rb"\0\0\0\x04.{8}\0\0\0[\0\x01]",
    ".txt": rb"(?=[^\0]*\Z).*\d[ \t,;|]+[-+]?\d",
}
GZIP_MAGIC = b"\x1f\x8b"
_SNIFFED_BYTES = 2048


@dataclass(frozen=True)
class Format:
    name: str
    home: str
    """Its module, within this package."""
    suffixes: tuple[str, ...] = ()
    """Those that are both read and written."""
    read_only: tuple[str, ...] = ()
    results: str = ""
    """The suffix for the result of a read-only file, if not the first of `suffixes`."""
    dtypes: tuple[str, ...] = DTYPES
    image_axes: tuple[int, int] | None = None
    """Where readers of this format expect height and width."""
    keeps: tuple[str, ...] = ()
    """What it can hold of another format's metadata."""
    library: str = ""
    """The reader, for a vendor's closed format: where that fails, the file may still be sound."""

    def module(self) -> ModuleType:
        return importlib.import_module(f"{__package__}.{self.home}")


FORMATS = (
    Format(
        "tiff",
        "tiff.reading",
        (".tif", ".tiff", ".ome.tif", ".ome.tiff"),
        read_only=(".lsm", ".stk", ".btf", ".tf8", ".ome.btf"),
        results=".ome.tif",
        keeps=(SIZE, INTERVAL, CHANNELS),
    ),
    Format(
        "fits",
        "standard.fits",
        (".fits", ".fit", ".fts", ".fits.gz", ".fit.gz", ".fts.gz"),
        read_only=(".fz", ".fits.fz", ".fit.fz", ".fts.fz", ".evt", ".evt.gz", ".ftz"),
        image_axes=(-2, -1),
    ),
    Format("png", "standard.png", (".png",), dtypes=("uint8", "uint16")),
    Format("npy", "standard.npy", (".npy", ".npz")),
    Format(
        "mrc",
        "standard.mrc",
        (".mrc", ".mrcs", ".map", ".st"),
        read_only=(".mrc.gz", ".map.gz", ".rec", ".ali"),
        dtypes=("float32", "uint16"),
        image_axes=(-2, -1),
        keeps=(SIZE,),
    ),
    Format(
        "hdf5",
        "hdf5.datasets",
        (".h5", ".hdf5", ".hdf", ".nxs"),
        read_only=(".he5", ".nx", ".nx5", ".nexus", ".cxi", ".h5oina"),
        keeps=(SIZE, INTERVAL, COORDINATES, CHANNELS, SIGNAL),
    ),
    Format("mat", "standard.mat", (".mat",), image_axes=(0, 1)),
    Format(
        "ome_zarr", "standard.ome_zarr", (".zarr", ".ome.zarr"), keeps=(SIZE, INTERVAL, COORDINATES, CHANNELS)
    ),
    Format("text", "text.matrix", (".csv", ".tsv", ".txt"), image_axes=(0, 1)),
    Format(
        "electron",
        "instruments.electron",
        (".hspy",),
        read_only=(".dm3", ".dm4", ".emd", ".bcf", ".ser", ".mib"),
        results=".h5",
        keeps=(SIZE, INTERVAL, COORDINATES, SIGNAL),
        library="RosettaSciIO",
    ),
    Format(
        "zeiss_czi", "instruments.zeiss_czi", read_only=(".czi",), results=".ome.tif", library="pylibCZIrw"
    ),
    Format("nikon_nd2", "instruments.nikon_nd2", read_only=(".nd2",), results=".ome.tif", library="nd2"),
    Format("leica_lif", "instruments.leica_lif", read_only=(".lif",), results=".ome.tif", library="liffile"),
    Format(
        "picoquant_ptu", "instruments.picoquant_ptu", read_only=(".ptu",), results=".h5", library="ptufile"
    ),
    Format("becker_sdt", "instruments.becker_sdt", read_only=(".sdt",), results=".h5", library="sdtfile"),
)
_BY_SUFFIX = {suffix: kind for kind in FORMATS for suffix in kind.suffixes + kind.read_only}
_KNOWN = ", ".join((kind.suffixes or kind.read_only)[0] for kind in FORMATS)


def suffix_of(path: Path) -> str:
    """The longest known extension of `path`, in lower case, or an empty string."""
    return max((suffix for suffix in _BY_SUFFIX if path.name.lower().endswith(suffix)), key=len, default="")


def is_store(path: Path) -> bool:
    """Whether `path` is a Zarr store: a folder that is one image file."""
    return path.is_dir() and any((path / marker).is_file() for marker in _ZARR_MARKERS)


def is_folder(path: Path) -> bool:
    return path.is_dir() and not is_store(path)


def is_zarr(path: Path) -> bool:
    """Whether `path` is a Zarr store, or is named as one."""
    return is_store(path) or suffix_of(path).endswith(".zarr")


def format_of(path: Path) -> Format:
    if not (suffix := ".zarr" if is_store(path) else suffix_of(path)):
        raise FormatError(f"{path.name} has no known extension, such as {_KNOWN}: rename or convert it")
    return _BY_SUFFIX[suffix]


def first_bytes(path: Path, count: int) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


def suffix_by_content(path: Path) -> str:
    """The extension that the file `path` is read as: its own, unless its first bytes tell of another."""
    own = ".zarr" if is_store(path) and not suffix_of(path).endswith(".zarr") else suffix_of(path)
    if not path.is_file():
        return own
    start = first_bytes(path, _SNIFFED_BYTES)
    with suppress(zlib.error):
        start = zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(start, _SNIFFED_BYTES)  # If it is gzip.
    found = next((suffix for suffix, magic in _MAGIC.items() if re.match(magic, start, re.DOTALL)), "")
    if not (own and found):
        return own or found
    named, seen = _BY_SUFFIX[own], _BY_SUFFIX[found]
    # Vendors' marks are too short to overrule a name, and several formats are HDF5 inside.
    doubtful = seen.library or "text" in (named.name, seen.name)
    inside = found == ".h5" and named.name in ("mat", "electron")
    return own if named is seen or doubtful or inside else found


def format_by_content(path: Path) -> Format:
    return _BY_SUFFIX.get(suffix_by_content(path)) or format_of(path)


def output_suffix(source: Path, dtype: str) -> str:
    """The extension of `source` if that is written and can hold `dtype`, else the nearest that can."""
    kind, suffix = format_by_content(source), suffix_by_content(source)
    if dtype not in kind.dtypes:
        return ".tif"
    return suffix if suffix in kind.suffixes else kind.results or kind.suffixes[0]
