"""Electron microscopy and EDS, through RosettaSciIO: DM3, DM4, EMD, HSPY, BCF, SER and MIB."""

import copy
import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._detector.warning import warn
from ..._extras import require
from ..._labels.axes import Label, signal_kinds, signal_label
from ..errors import check_header, heeding_log
from ..formats import suffix_by_content
from ..image import Image
from ..reader import NUMERIC, Candidate, Options
from ..record import RECORD_KEY, Record, record_text
from ..tiff import vendors

_PLUGINS = {
    ".dm3": "digitalmicrograph",
    ".dm4": "digitalmicrograph",
    ".emd": "emd",
    ".hspy": "hspy",
    ".bcf": "bruker",
    ".ser": "tia",
    ".mib": "quantumdetector",
}
_DM_VALUE_SCALE = ("ImageList", "TagGroup0", "ImageData", "Calibrations", "Brightness", "Scale")

Signal = dict[str, Any]
"""RosettaSciIO's form of an array with its axes and metadata."""


def _plugin(suffix: str) -> Any:
    purpose = f"{suffix[1:].upper()}, through RosettaSciIO (GPL),"
    return require(f"rsciio.{_PLUGINS[suffix]}", "electron", purpose)


def images(path: Path, options: Options) -> Iterator[list[Candidate]]:
    suffix = suffix_by_content(path)
    if suffix in (".hspy", ".emd") and _is_plain_hdf5(path):
        from ..hdf5 import datasets as hdf5

        yield from hdf5.images(path, options)
        return
    plugin = _plugin(suffix)
    with heeding_log("rsciio"):
        yield _candidates(_signals(plugin, path, suffix))


def _candidates(signals: list[Signal]) -> list[Candidate]:
    titles = [str(_nested(signal, "metadata", "General", "title") or "") for signal in signals]
    # A title can select an image only if no other image has it.
    uses = Counter(title for title, signal in zip(titles, signals, strict=True) if signal["data"].ndim > 1)
    return [
        Candidate(
            (str(index), title if uses[title] == 1 else ""), signal["data"].shape, partial(_load, signal)
        )
        for index, (title, signal) in enumerate(zip(titles, signals, strict=True))
    ]


def _is_plain_hdf5(path: Path) -> bool:
    """Whether the file lacks the marks of HyperSpy, of Velox and of Berkeley's EMD alike."""
    from ..hdf5 import access

    with access.opened(path) as file:
        tree = access.walk(file)
        marked = "file_format_version" in file.attrs or "Version" in tree.datasets
        if not marked and not any("emd_group_type" in group.attrs for group in tree.groups.values()):
            return True
        for name, dataset in tree.datasets.items():
            access.check_readable(dataset)
            if "Eels" in name or not name.lower().endswith("/data"):  # These are loaded with the file.
                check_header(dataset.shape or ())
    return False


def _signals(plugin: Any, path: Path, suffix: str) -> list[Signal]:
    """Lazily, so that nothing is loaded before it is chosen and its size is checked."""
    options = {}
    if suffix == ".emd":
        require("sparse", "electron", "EMD")
    if suffix == ".mib":
        # Left to itself the reader guesses the scan's shape from time stamps, and drops any extra frames.
        frames = plugin.load_mib_data(str(path), lazy=True).shape[:-2]
        options["navigation_shape"] = frames
    try:
        signals = list(plugin.file_reader(str(path), lazy=True, **options))
    except (ValueError, NotImplementedError):  # Colour and text are among what it reads only whole.
        check_header([path.stat().st_size])
        signals = list(plugin.file_reader(str(path), **options))
    if suffix == ".ser":
        for signal in signals:
            _correct_ser_units(signal)
    return [signal for signal in signals if signal["data"].dtype.kind in NUMERIC + "V"]  # V: colour.


def _correct_ser_units(signal: Signal) -> None:
    """SER states no unit, and the reader assumes metres. A step of 1 is unset; a larger one is in 1/m."""
    for axis in signal["axes"]:
        if axis.get("units") == "nm":  # The reader converts the step, but leaves the offset in metres.
            step, offset = axis["scale"] / 1e9, axis["offset"]
            unit, factor = ("nm", 1e9) if abs(step) < 1 else ("1/nm", 1e-9) if abs(step) > 1 else ("", 1)
            axis.update(units=unit, scale=step * factor, offset=offset * factor)


def _unrecorded(signal: Signal) -> np.ndarray | None:
    """True for the rest of a SER scan that was stopped early, which the reader fills with zeros."""
    valid = _nested(signal, "original_metadata", "ser_header_parameters", "ValidNumberElements")
    lengths = zip(signal["axes"], signal["data"].shape, strict=True)
    scan = [length if axis.get("navigate") else 1 for axis, length in lengths]
    return np.arange(math.prod(scan)).reshape(scan) >= valid if valid and valid < math.prod(scan) else None


def _nested(tree: Any, *keys: str) -> Any:
    """The value under `keys`, whose spaces and punctuation do not count, as in HyperSpy."""
    for key in keys:
        items = tree.items() if isinstance(tree, dict) else ()
        tree = next((value for name, value in items if _slug(name) == _slug(key)), None)
    return tree


def _slug(key: object) -> str:
    return re.sub(r"[\W_]", "", str(key))


def _metadata(signal: Signal) -> dict[str, Any]:
    """With the beam energy and the like, which the reader leaves for HyperSpy to fetch."""
    metadata = copy.deepcopy(signal.get("metadata", {}))
    for source, (target, convert) in signal.get("mapping", {}).items():
        value = _nested(signal, "original_metadata", *source.split("."))
        with suppress(Exception):  # Some conversions need HyperSpy's own trees. The original stays.
            if value is not None and (value := convert(value) if convert else value) is not None:
                _put(metadata, target, value)
    return metadata


def _put(tree: dict[str, Any], path: str, value: Any) -> None:
    *branches, leaf = path.split(".")
    for branch in branches:
        tree = tree.setdefault(branch, {})
    tree[leaf] = value


def _load(signal: Signal) -> Image:
    # In the order listed, as HyperSpy takes them: their "index_in_array" is at times wrong.
    data, axes, metadata = signal["data"], signal["axes"], _metadata(signal)
    labels = [signal_label(axis, length) for axis, length in zip(axes, data.shape, strict=True)]
    # DigitalMicrograph stores a spectrum image as a stack of pictures, for HyperSpy to turn round.
    is_turned = len(signal.get("post_process", ())) > 1
    inner = [0] if is_turned else [place for place, axis in enumerate(axes) if not axis.get("navigate")]
    kinds, picture = signal_kinds(labels, inner)
    if is_turned and kinds[0] == "Z":
        kinds[0] = "E"
    picture = picture if picture and min(data.shape[place] for place in picture) > 1 else None
    if data.dtype.names and set(data.dtype.names) <= set("RGBA"):
        warn("it is a colour rendering, which is unlikely to hold counts")
        data = np.stack([data[colour] for colour in "RGB"], axis=-1)
        labels, kinds = [*labels, Label()], [*kinds, "S"]
    vendors.warn_of_value_scale(_nested(signal, "original_metadata", *_DM_VALUE_SCALE) or 1)
    kept = {"metadata": metadata, "original_metadata": signal.get("original_metadata", {}), "axes": axes}
    native = {"electron": kept | {"is_turned": is_turned}} if data.ndim == len(axes) else {}
    energies = (_nested(metadata, "Acquisition_instrument", kind, "beam_energy") for kind in ("TEM", "SEM"))
    kind, energy = _nested(metadata, "Signal", "signal_type"), next(filter(None, energies), 0)
    facts = {key: value for key, value in (("signal_type", kind), ("beam_energy", energy)) if value}
    missing = _unrecorded(signal)
    return Image.labelled(data, labels, kinds, picture, signal=facts, missing=missing, native=native)


def _axes(image: Image) -> list[dict[str, Any]]:
    """HyperSpy's axes. Its signal is the spectrum if that is last, else the picture."""
    spectral = image.letters[-1] not in "YX"
    axes = []
    for place, length in enumerate(image.data.shape):
        label = image.label(place)
        axis: dict[str, Any] = {"name": label.name, "units": label.unit or None}
        axis["navigate"] = place < image.data.ndim - (1 if spectral else 2)
        if label.values is not None and label.step is None and length > 1:
            axis |= {"_type": "DataAxis", "axis": label.values}
        else:
            start = 0.0 if label.values is None else float(label.values[0])
            axis |= {"size": length, "scale": label.step or 1.0, "offset": start}
        axes.append(axis)
    return axes


def write(path: Path, image: Image, record: Record) -> None:
    source = image.native.get("electron", {})
    kind, energy = (image.signal.get(key, "") for key in ("signal_type", "beam_energy"))
    if "E" in image.letters and (source.get("is_turned") or (kind and not source)):
        image = image.transposed(sorted(range(image.data.ndim), key=lambda axis: image.letters[axis] == "E"))
    elif not source and image.image_axes != (image.data.ndim - 3, image.data.ndim - 2):
        image = image.with_image_axes((-2, -1))
    metadata = copy.deepcopy(source.get("metadata", {}))
    metadata.setdefault("General", {}).setdefault("title", "denoised")
    metadata.setdefault("Signal", {}).setdefault("signal_type", kind)
    if energy and not source:
        _put(metadata, f"Acquisition_instrument.{'SEM' if 'SEM' in kind else 'TEM'}.beam_energy", energy)
    metadata["Signal"].pop("Noise_properties", None)  # They were those of the counts.
    metadata["General"][RECORD_KEY] = record_text(record)
    axes = _axes(image)
    if source and all("navigate" in axis and "index_in_array" not in axis for axis in source["axes"]):
        axes = source["axes"]  # From HyperSpy itself, with whatever else it keeps there.
    signal = {
        "data": image.data,
        "axes": axes,
        "metadata": metadata,
        "original_metadata": source.get("original_metadata", {}),
        "attributes": {"_lazy": False},
        "package_info": {"name": "hyperspy", "version": ""},
        **{key: {} for key in ("tmp_parameters", "learning_results", "models")},
    }
    plugin = _plugin(".hspy")
    with heeding_log("rsciio"):
        plugin.file_writer(str(path), signal, show_progressbar=False)
