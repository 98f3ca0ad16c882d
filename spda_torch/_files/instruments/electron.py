"""Electron microscopy and EDS, through RosettaSciIO: DM3, DM4, EMD, HSPY, BCF, SER and MIB."""

import copy
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spda_torch._extras import require
from spda_torch._files.axes import Label
from spda_torch._files.errors import check_header, heeding_log
from spda_torch._files.image import Image
from spda_torch._files.reader import NUMERIC, Candidate, Options
from spda_torch._files.record import RECORD_KEY, Record, record_text
from spda_torch._files.tiff import vendors as tiff_vendors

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


@contextmanager
def images(path: Path, options: Options) -> Iterator[list[Candidate]]:
    suffix = path.suffix.lower()
    if suffix in (".hspy", ".emd") and _is_plain_hdf5(path):
        from spda_torch._files.hdf5 import datasets as hdf5

        with hdf5.images(path, options) as found:
            yield found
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
    from spda_torch._files.hdf5 import access as hdf5_file

    with hdf5_file.opened(path) as file:
        tree = hdf5_file.walk(file)
        marked = "file_format_version" in file.attrs or "Version" in tree.datasets
        if not marked and not any("emd_group_type" in group.attrs for group in tree.groups.values()):
            return True
        for dataset in tree.datasets.values():
            hdf5_file.check_readable(dataset)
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
        if axis.get("units") in ("m", "meters") and abs(axis["scale"]) >= 1:
            axis["units"] = "1/m" if abs(axis["scale"]) > 1 else ""


def _nested(tree: Any, *keys: str) -> Any:
    for key in keys:
        tree = tree.get(key) if isinstance(tree, dict) else None
    return tree


def _label(axis: dict[str, Any], length: int) -> Label:
    name, unit = (value if isinstance(value := axis.get(key), str) else "" for key in ("name", "units"))
    unit = unit.strip("[] ")
    if np.shape(axis.get("axis", ())) == (length,):
        return Label(name, unit, np.asarray(axis["axis"]))
    if axis.get("scale") is None:
        return Label(name, unit)
    return Label.even(name, length, axis["scale"], unit, axis.get("offset") or 0)


def _load(signal: Signal) -> Image:
    data, axes = signal["data"], signal["axes"]
    if all("index_in_array" in axis for axis in axes):
        axes = sorted(axes, key=lambda axis: axis["index_in_array"])
    labels = [_label(axis, length) for axis, length in zip(axes, data.shape, strict=True)]
    kinds = [label.kind for label in labels]
    # Two signal axes are a picture or a diffraction pattern. One is a spectrum.
    inner = [place for place, axis in enumerate(axes) if not axis.get("navigate", False)]
    is_picture = len(inner) == 2 and all(kinds[place] in "YXQ" and data.shape[place] > 1 for place in inner)
    if len(inner) == 1 and kinds[inner[0]] in "YXQ" and data.ndim > 2:
        kinds[inner[0]] = "E"
    if data.dtype.names and set(data.dtype.names) <= set("RGBA"):
        warnings.warn("it is a colour rendering, which is unlikely to hold counts", stacklevel=2)
        data = np.stack([data[colour] for colour in "RGB"], axis=-1)
        labels, kinds = [*labels, Label()], [*kinds, "S"]
    tiff_vendors.warn_of_value_scale(_nested(signal, "original_metadata", *_DM_VALUE_SCALE) or 1)
    kept = {key: signal.get(key, {}) for key in ("metadata", "original_metadata")} | {"axes": axes}
    native = {"electron": kept} if data.ndim == len(axes) else {}
    return Image.labelled(data, labels, kinds, inner if is_picture else None, native=native)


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
    if not source and image.image_axes != (image.data.ndim - 3, image.data.ndim - 2):
        image = image.with_image_axes((-2, -1))
    metadata = copy.deepcopy(source.get("metadata", {}))
    metadata.setdefault("General", {}).setdefault("title", "denoised")
    metadata.setdefault("Signal", {}).setdefault("signal_type", "")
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
