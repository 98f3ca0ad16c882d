"""Vendors' formats. A file is written by its reader's library where that can, and else from its layout."""

import shutil
import struct
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from spda_torch import _files as formats
from spda_torch import _limits
from spda_torch._files import FormatError

pytestmark = pytest.mark.usefixtures("folder")


@pytest.fixture
def cube(counts):
    return np.stack([counts + level for level in range(5)])


def read(name, select=None):
    if Path(name).suffix in (".czi", ".nd2", ".lif", ".ptu", ".sdt") and Path(name).read_bytes()[:1] != b"<":
        name = shutil.copy(name, "renamed.raw")  # Each is known by its content too.
    return formats.read(Path(name), select)


def signal(data, axes):
    """RosettaSciIO's form of an array. Each axis is a name, a step, a unit and whether it is navigated."""
    described = [
        {"name": name, "size": size, "scale": step, "offset": 1.0, "units": unit, "navigate": navigate}
        for size, (name, step, unit, navigate) in zip(data.shape, axes, strict=True)
    ]
    metadata = {"General": {"title": "map"}, "Signal": {"signal_type": "EDS_TEM"}}
    unused = ("original_metadata", "tmp_parameters", "learning_results", "models", "package_info")
    empty = {key: {} for key in unused}
    return {"data": data, "axes": described, "metadata": metadata, "attributes": {"_lazy": False}, **empty}


SPECTRUM_IMAGE = [("y", 3.0, "nm", True), ("x", 2.0, "nm", True), ("X-ray energy", 0.5, "keV", False)]


@pytest.mark.parametrize(("suffix", "result"), [("hspy", "a_denoised.hspy"), ("emd", "a_denoised.h5")])
def test_a_spectrum_image_keeps_its_axes(spda, calls, cube, suffix, result):
    plugin = pytest.importorskip(f"rsciio.{suffix}")
    plugin.file_writer(f"a.{suffix}", signal(np.moveaxis(cube, 0, -1), SPECTRUM_IMAGE))
    (note,) = spda("denoise", f"a.{suffix}").err
    assert "--joint-axis energy may help" in note
    np.testing.assert_array_equal(calls[0].counts, cube, strict=True)
    image = read(result)
    np.testing.assert_array_equal(image.planes(), cube + np.arange(11)[:, None])
    assert image.spacing == pytest.approx({"Y": 0.003, "X": 0.002})
    energy = image.label(image.find_axis("X-ray energy", ""))
    assert (energy.unit, energy.values.tolist()) == ("keV", [1, 1.5, 2, 2.5, 3])
    if suffix == "hspy":
        assert plugin.file_reader(result)[0]["metadata"]["Signal"]["signal_type"] == "EDS_TEM"


def test_the_image_of_a_4d_scan_is_its_pattern_unless_asked(spda, calls, cube):
    hspy = pytest.importorskip("rsciio.hspy")
    scan = np.stack([cube] * 6)
    pattern_axes = [(name, 0.1, "1/nm", False) for name in ("qy", "qx")]
    hspy.file_writer("a.hspy", signal(scan, SPECTRUM_IMAGE[:2] + pattern_axes))
    assert "coordinates along y and x and qy and qx" in spda("denoise", "a.hspy", "-o", "a.tif").err[0]
    assert spda("denoise", "a.hspy", "--image-axes", "y,x", "-q").err == []
    assert [call.counts.shape for call in calls] == [(6, 5, 11, 13), (11, 13, 6, 5)]


@pytest.mark.filterwarnings("ignore:`hdr` file")
def test_merlin_frames_are_all_read_whatever_their_times(cube):
    pytest.importorskip("rsciio.quantumdetector")
    with Path("a.mib").open("wb") as file:
        for frame, second in zip(cube, (0, 1, 9, 10, 11), strict=True):
            stamp = f"2024-01-01T00:00:{second:02}.000000000Z"
            header = f"MQ1,000001,00384,01,0013,0011,U16,   1x1,01,{'0,' * 40}MQ1A,{stamp},1000ns,12,"
            file.write(header.encode().ljust(384, b"\0") + frame.astype(">u2").tobytes())
    np.testing.assert_array_equal(read("a.mib").planes(), cube[:, ::-1])


def test_czi_scenes_channels_and_the_gaps_of_a_mosaic(spda, calls, cube):
    czi = pytest.importorskip("pylibCZIrw.czi")
    with czi.create_czi("a.czi") as file:
        for channel, depth in np.ndindex(2, 2):
            for scene, left in ((0, 0), (1, 100), (1, 115)):
                file.write(cube[2 * channel + depth], (left, 0), {"C": channel, "Z": depth}, scene=scene)
        file.write_metadata(channel_names={0: "DAPI", 1: "GFP"}, scale_x=1e-7, scale_y=2e-7, scale_z=1e-6)
    planes = read("a.czi", "1").planes()
    assert np.isnan(planes).all((0, 1, 2)).nonzero()[0].tolist() == [13, 14]
    assert spda("denoise", "a.czi", "--select", 0, "-q").err == []
    np.testing.assert_array_equal(calls[0].counts, cube[:4].reshape(2, 2, 11, 13))
    image = read("a_denoised.ome.tif")
    assert (image.axes, image.channels) == ("CZYX", ("DAPI", "GFP"))
    assert image.spacing == pytest.approx({"X": 0.1, "Y": 0.2, "Z": 1})


@pytest.mark.parametrize("start", [{"T": 2, "C": 0, "Z": 0}, {"T": 0, "C": 1, "Z": 7}])
def test_czi_indices_need_not_start_at_zero_and_listed_times_give_the_interval(cube, start):
    czi = pytest.importorskip("pylibCZIrw.czi")
    times = b"<T><Positions><List><Offsets>4 4.5</Offsets></List></Positions></T>"
    with czi.create_czi("a.czi") as file:
        for frame, channel in np.ndindex(2, 2):
            file.write(
                cube[2 * frame + channel], plane=start | {"T": start["T"] + frame, "C": start["C"] + channel}
            )
        file.write_metadata(document_name="a" + "_" * len(times))  # Room, as the writer takes no times.
    content = Path("a.czi").read_bytes().replace(b"_" * len(times), b"", 1)
    Path("a.czi").write_bytes(content.replace(b"<Dimensions>", b"<Dimensions>" + times, 1))
    np.testing.assert_array_equal(read("a.czi").data, cube[:4].reshape(2, 2, 11, 13))
    assert read("a.czi").spacing == {"T": 0.5}


def save_ser(images, step, scan=(1,)):
    """Square uint16 `images` are the first of those that a `scan` of this shape would have."""
    pytest.importorskip("rsciio.tia")
    axes = b"".join(struct.pack("<iddii", size, 0, 1, 0, 6) + b"Number" + bytes(4) for size in scan)
    total, side, start = int(np.prod(scan)), len(images[0]), 30 + len(axes)
    head = struct.pack(
        "<hhhiiiiii", 0x4949, 0x0197, 0x0210, 0x4122, 0x4152, total, len(images), start, len(scan)
    )
    about, tag = (
        struct.pack("<ddiddihii", 0, step, 0, 0, step, 0, 2, side, side),
        struct.pack("<hhi", 0x4152, 0, 0),
    )
    parts = [about + image.tobytes() + tag for image in images]
    offsets = start + 8 * total + len(parts[0]) * np.arange(total, dtype="<i4")
    index = offsets.tobytes() + (offsets + len(parts[0]) - len(tag)).tobytes()
    Path("a_1.ser").write_bytes(head + axes + index + b"".join(parts) + bytes(16))


def test_the_rest_of_a_ser_scan_that_was_stopped_is_missing(cube):
    save_ser(cube[:3, :, :11], 1e-9, (2, 2))
    assert np.isnan(read("a_1.ser").planes()).mean((2, 3)).tolist() == [[0, 0], [0, 1]]


@pytest.mark.parametrize(("step", "unit", "size"), [(1e8, "1/nm", 0.1), (2e-10, "nm", 0.2), (1, "", 1)])
def test_a_ser_pixel_is_a_length_or_its_reciprocal(counts, step, unit, size):
    save_ser([counts[:, :11]], step)
    found = read("a_1.ser")
    assert (found.labels[1].unit, found.labels[1].step) == (unit, pytest.approx(size))
    assert bool(found.spacing) == (unit == "nm")


@pytest.mark.parametrize("way", [["b.hspy"], ["b.h5", "c.hspy"]])
def test_a_stack_of_pictures_that_is_a_spectrum_image_stays_one_with_its_beam_energy(
    rewrite, cube, monkeypatch, way
):
    hspy, micrograph = (pytest.importorskip(f"rsciio.{name}") for name in ("hspy", "digitalmicrograph"))
    stored = signal(cube, [("loss", 0.5, "eV", True), ("y", 3.0, "nm", False), ("x", 2.0, "nm", False)])
    for axis, index in zip(stored["axes"], (0, 2, 1), strict=True):  # As wrong as for Velox's EELS.
        axis["index_in_array"] = index
    stored["original_metadata"] = {"Microscope Info": {"Voltage": 2e5}}
    stored["mapping"] = {
        "Microscope_Info.Voltage": ("Acquisition_instrument.TEM.beam_energy", lambda volts: volts / 1e3)
    }
    monkeypatch.setattr(micrograph, "file_reader", lambda *_, **__: [stored | {"post_process": [None] * 2}])
    Path("a.dm4").write_text("read by the stand-in")
    for source, target in pairwise(["a.dm4", *way]):
        rewrite(source, target)
    (found,) = hspy.file_reader(way[-1])
    np.testing.assert_array_equal(found["data"], np.moveaxis(cube, 0, -1))
    assert [(axis["name"], axis["navigate"]) for axis in found["axes"]] == [("y", 1), ("x", 1), ("loss", 0)]
    assert found["metadata"]["Acquisition_instrument"]["TEM"]["beam_energy"] == 200
    assert found["metadata"]["Signal"]["signal_type"] == "EDS_TEM"


def test_lif_series_with_a_spectral_axis(cube):
    pytest.importorskip("liffile")
    dimensions = "".join(
        f'<DimensionDescription DimID="{kind}" NumberOfElements="{size}" Origin="{origin}" '
        f'Length="{step * (size - 1)}" Unit="m" BytesInc="{stride}" BitInc="0"/>'
        for kind, size, origin, step, stride in (
            (1, 13, 0, 1e-7, 2),
            (2, 11, 0, 2e-7, 26),
            (5, 5, 5e-7, 1e-8, 286),
        )
    )
    channel = (
        '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" NameOfMeasuredQuantity="" Min="0" '
        'Max="65535" Unit="" LUTName="Green" IsLUTInverted="0" BytesInc="0" BitInc="0"/>'
    )
    series = "".join(
        f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{channel}</Channels><Dimensions>'
        f'{dimensions}</Dimensions></ImageDescription></Image></Data><Memory Size="{cube.nbytes}" '
        f'MemoryBlockID="{name}"/><Children/></Element>'
        for name in ("one", "two")
    )
    project = f'<Element Name="a"><Children>{series}</Children></Element>'
    xml = f'<LMSDataContainerHeader Version="2">{project}</LMSDataContainerHeader>'
    content = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    for name, data in (("one", cube), ("two", cube * 2)):
        content += struct.pack("<IIBQBI", 0x70, 20, 0x2A, data.nbytes, 0x2A, 3)
        content += name.encode("utf-16-le") + data.tobytes()
    Path("a.lif").write_bytes(content)
    image = read("a.lif", "two")
    np.testing.assert_array_equal(image.data, cube * 2)
    assert (image.axes, image.names[0]) == ("EYX", "wavelength")
    assert image.spacing == pytest.approx({"X": 0.1, "Y": 0.2})
    Path("a.lif").write_bytes(content[:-9])
    with pytest.raises(FormatError, match="truncated"):
        read("a.lif", "two")


def nikon_values(name, value):
    """One entry of the nested key-value encoding in ND2's metadata."""
    label = (name + "\0").encode("utf-16-le")
    kind = {bool: 1, int: 3, float: 6, str: 8, dict: 11}[type(value)]
    head = struct.pack("<BB", kind, len(label) // 2) + label
    if isinstance(value, dict):
        body = b"".join(nikon_values(*item) for item in value.items())
        sizes = struct.pack("<IQ", len(value), len(head) + 12 + len(body))
        return head + sizes + body + bytes(8 * len(value))
    if isinstance(value, str):
        return head + (value + "\0").encode("utf-16-le")
    return head + struct.pack({bool: "<?", int: "<I", float: "<d"}[type(value)], value)


def nikon_period(frames, **period):
    return {"uiCount": frames, "dStart": 0.0, "dDuration": 0.0, **period}


def save_nd2(cube, loop):
    pytest.importorskip("nd2")
    sizes = {"uiWidth": 13, "uiWidthBytes": 26, "uiHeight": 11, "uiComp": 1, "uiSequenceCount": 5}
    sizes |= {"uiBpcInMemory": 16, "uiBpcSignificant": 16, "uiVirtualComponents": 1, "ePixelType": 1}
    plane = {"sDescription": "GFP", "uiCompCount": 1, "pFluorescentProbe": {"m_sName": "GFP"}}
    planes = {"uiCount": 1, "uiCompCount": 1, "sPlaneNew": {"a0": plane}}
    picture = {"dCalibration": 0.16, "bCalibrated": True, "dAspect": 1.0, "sPicturePlanes": planes}
    chunks = {
        b"ImageAttributesLV!": nikon_values("SLxImageAttributes", sizes),
        b"ImageMetadataLV!": nikon_values("SLxExperiment", loop),
        b"ImageMetadataSeqLV|0!": nikon_values("SLxPictureMetadata", picture),
        **{b"ImageDataSeq|%d!" % index: bytes(8) + frame.tobytes() for index, frame in enumerate(cube)},
    }

    def chunk(name, body, room=4072):
        return struct.pack("<IIQ", 0x0ABECEDA, room, len(body)) + name.ljust(room, b"\0") + body

    content, index = chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32), b""
    for name, body in chunks.items():
        index += name + struct.pack("<QQ", len(content), len(body))
        content += chunk(name, body)
    index += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(content))
    Path("a.nd2").write_bytes(content + chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", index, 32))


@pytest.mark.parametrize("period", [{"dPeriod": 250.0}, {"dPeriod": 0.0, "dAvgPeriodDiff": 250.0}])
def test_nd2_frames_with_their_channel_and_pixel_size(cube, period):
    save_nd2(cube, {"eType": 1, "uLoopPars": nikon_period(5, **period)})
    image = read("a.nd2")
    np.testing.assert_array_equal(image.data, cube)
    assert (image.axes, image.channels, image.spacing) == ("TYX", ("GFP",), {"X": 0.16, "Y": 0.16, "T": 0.25})


def test_nd2_phases_give_an_interval_only_if_they_share_it(cube):
    def read_phases(*periods):
        phases = {"a0": nikon_period(2, dPeriod=periods[0]), "a1": nikon_period(3, dPeriod=periods[1])}
        loop = {"uiCount": 5, "pPeriod": phases, "pPeriodValid": dict.fromkeys(phases, True)}
        save_nd2(cube, {"eType": 8, "uLoopPars": loop})
        return read("a.nd2")

    assert read_phases(250.0, 250.0).spacing["T"] == 0.25
    with pytest.warns(UserWarning, match="changes from phase to phase"):
        image = read_phases(250.0, 1000.0)
    np.testing.assert_array_equal(image.data, cube)
    assert (image.axes, image.spacing) == ("TYX", {"X": 0.16, "Y": 0.16})


def test_ptu_photons_are_summed_as_selected(spda, calls, cube):
    ptufile = pytest.importorskip("ptufile")
    decays = np.moveaxis(np.stack([cube, cube * 2]), 1, -1).copy()
    ptufile.imwrite("a.ptu", decays, 12.5e-9, 2.5e-9, has_frames=True, pixel_resolution=0.3)
    assert "2 frames are summed" in spda("denoise", "a.ptu").err[0]
    np.testing.assert_array_equal(calls[0].counts, cube * 3)
    image = read("a_denoised.h5")
    assert (image.axes, image.spacing) == ("YXH", pytest.approx({"X": 0.3, "Y": 0.3}))
    assert (image.labels[2].unit, image.labels[2].step) == ("ns", pytest.approx(2.5))
    for name, expected in (("all", decays), ("frames", decays.sum(-1)), ("intensity", decays.sum((0, -1)))):
        np.testing.assert_array_equal(read("a.ptu", name).data, expected)
    Path("a.ptu").write_bytes(Path("a.ptu").read_bytes()[:-400])
    with pytest.raises(FormatError, match="truncated"):
        read("a.ptu")


def test_ptu_records_past_the_size_limit_are_not_loaded(cube, monkeypatch):
    ptufile = pytest.importorskip("ptufile")
    ptufile.imwrite("a.ptu", np.moveaxis(cube, 0, -1).copy(), 12.5e-9, 2.5e-9)
    monkeypatch.setattr(_limits, "MAX_ELEMENTS", cube.size)
    monkeypatch.delattr(ptufile.PtuFile, "read_records")
    with pytest.raises(FormatError, match="records, past the limit"):
        read("a.ptu")


def save_sdt(name, cube, blocks=1):
    """Write `blocks` copies of `cube`, which is [5 time bins, 11, 13] in uint16 or float64."""
    layout = pytest.importorskip("sdtfile.sdtfile")
    header, measurement, block = (
        np.zeros((), np.dtype(fields).newbyteorder("<"))
        for fields in (layout.FILE_HEADER, layout.MEASURE_INFO, layout.BLOCK_HEADER)
    )
    info = b"*IDENTIFICATION\r\n  ID : \x04SPC Setup & Data File\x04\r\n*END\r\n"
    decays = np.moveaxis(cube, 0, -1).tobytes()
    starts = np.cumsum([header.nbytes, len(info), measurement.nbytes])
    block_type = 0x261 if cube.dtype == float else 0x61

    def packed(record, **values):
        for key, value in values.items():  # Some versions of sdtfile spell "offs" in full.
            record[key if key in record.dtype.names else f"{key}et"] = value
        return record.tobytes()

    packed(header, revision=15, header_valid=0x5555, info_length=len(info), no_of_data_blocks=blocks)
    packed(header, no_of_meas_desc_blocks=1, meas_desc_block_length=measurement.nbytes)
    content = packed(header, info_offs=starts[0], meas_desc_block_offs=starts[1], data_block_offs=starts[2])
    content += info + packed(measurement, scan_x=13, scan_y=11, adc_re=5, tac_r=5e-8, tac_g=4)
    for _ in range(blocks):
        start = len(content) + block.nbytes
        packed(block, block_type=block_type, block_length=len(decays))
        content += packed(block, data_offs=start, next_block_offs=start + len(decays)) + decays
    Path(name).write_bytes(content)


@pytest.mark.parametrize("scale", [1, 0.25])
def test_sdt_decays_and_their_sum(cube, scale):
    cube = cube * scale
    save_sdt("a.sdt", cube)
    image = read("a.sdt")
    np.testing.assert_array_equal(image.planes(), cube)
    assert (image.axes, image.labels[2].step) == ("YXH", pytest.approx(2.5))
    np.testing.assert_array_equal(read("a.sdt", "0/intensity").data, cube.sum(0))


def test_sdt_blocks_past_the_size_limit_are_not_loaded(cube, monkeypatch):
    save_sdt("a.sdt", cube, blocks=2)
    monkeypatch.setattr(_limits, "MAX_ELEMENTS", 2 * cube.size)
    np.testing.assert_array_equal(read("a.sdt", "1").planes(), cube)
    monkeypatch.setattr(_limits, "MAX_ELEMENTS", 2 * cube.size - 1)
    monkeypatch.delattr("sdtfile.sdtfile.SdtFile")
    with pytest.raises(FormatError, match="1,430 values in all its blocks, past the limit"):
        read("a.sdt", "1")


@pytest.mark.parametrize(
    ("name", "library", "module", "extra"),
    [
        ("a.dm4", "rsciio.digitalmicrograph", None, "electron"),
        ("a.czi", "pylibCZIrw.czi", "zeiss_czi", "czi"),
        ("a.nd2", "nd2", "nikon_nd2", "nd2"),
        ("a.lif", "liffile", "leica_lif", "lif"),
        ("a.ptu", "ptufile", "picoquant_ptu", "ptu"),
        ("a.sdt", "sdtfile.sdtfile", "becker_sdt", "sdt"),
    ],
)
def test_a_missing_reader_is_named_and_so_is_one_that_fails(monkeypatch, name, library, module, extra):
    Path(name).write_text("<html>Not found</html>" * 200)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, library, None)
        patch.delitem(sys.modules, f"spda_torch._files.instruments.{module}", raising=False)
        with pytest.raises(ImportError, match=rf"spda-torch\[{extra}\]"):
            read(name)
    pytest.importorskip(library)
    with pytest.raises(FormatError, match=r"cannot (be )?read .*export .* TIFF"):
        read(name)
