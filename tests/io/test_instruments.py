"""Microscopes' and cameras' own formats, and HDF5 files that point to others."""

import struct
import sys
from pathlib import Path
from unittest.mock import MagicMock, Mock

import h5py
import numpy as np
import pytest
import tifffile
import zarr

from tests.io.helpers import random
from torchprior.io import load
from torchprior.io.content import Request
from torchprior.io.files import read

STACK = random((2, 3, 4, 6, 8), np.uint16)  # T, C, Z, Y, X
same = np.testing.assert_array_equal


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_goes_by_its_axes(version):
    group = zarr.create_group("a.ome.zarr", zarr_format=version)
    group.create_array("fine", data=STACK)
    axes = [{"name": "t", "type": "time", "unit": "minute"}, {"name": "c", "type": "channel"}]
    axes += [{"name": each, "type": "space", "unit": "nanometer"} for each in "zyx"]
    scale = [{"type": "scale", "scale": [2, 1, 500, 100, 100]}]
    about = {
        "multiscales": [
            {"axes": axes, "datasets": [{"path": "fine", "coordinateTransformations": scale}]}
        ]
    }
    group.attrs.update(about if version == 2 else {"ome": about})
    content = read(Path("a.ome.zarr"), Request())
    same(content.values, STACK)
    assert (content.spacing, content.channel_axis) == (pytest.approx((0.5, 0.1, 0.1)), 1)
    same(content.series.times, [0, 120])
    with open("a.ome.tif", "wb") as file:
        content.write(file, content.values)
    same(tifffile.imread("a.ome.tif"), STACK)
    assert read(Path("a.ome.tif"), Request()).spacing == pytest.approx((0.5, 0.1, 0.1))


def test_czi():
    czi = pytest.importorskip("pylibCZIrw.czi")
    with czi.create_czi("a.czi") as file:
        for t, c, z in np.ndindex(STACK.shape[:3]):
            file.write(STACK[t, c, z, ..., None], plane={"T": t, "C": c, "Z": z})
        file.write_metadata(
            channel_names=dict(enumerate("abc")), scale_x=1e-7, scale_y=1e-7, scale_z=5e-7
        )
    content = read(Path("a.czi"), Request())
    same(content.values, STACK)
    assert (content.spacing, content.names) == (pytest.approx((0.5, 0.1, 0.1)), list("abc"))


def test_what_no_czi_tile_covers_is_missing():
    czi = pytest.importorskip("pylibCZIrw.czi")
    with czi.create_czi("a.czi") as file:
        file.write(STACK[0, 0, 0, ..., None], plane={"Z": 0})
        file.write(STACK[0, 0, 1, ..., None], (8, 0), {"Z": 1})
    with pytest.warns(UserWarning, match="96 samples never taken"):
        values = load("a.czi").numpy()
    same([values[0, :, :8], values[1, :, 8:]], STACK[0, 0, :2])
    assert np.isnan([values[0, :, 8:], values[1, :, :8]]).all()


def test_a_stopped_nd2_series_keeps_what_was_taken(monkeypatch):
    planned, file = STACK[0].copy(), MagicMock()  # three stacks of four planes
    planned[1, 2:] = planned[2] = 0
    file.configure_mock(shape=planned.shape, sizes=dict(zip("TZYX", planned.shape, strict=True)))
    file.loop_indices = [{"T": t, "Z": z} for t, z in np.ndindex(3, 4)]
    file.attributes.sequenceCount, file.asarray.return_value = 6, planned
    file.events.return_value = [{"Index": k, "Time [s]": 1 + k / 2} for k in range(6)]
    file.metadata.channels = [Mock(**{"volume.axesCalibrated": (False, False, True)})]
    file.voxel_size.return_value, file.__enter__.return_value = (1, 1, 0.3), file
    monkeypatch.setattr("nd2.ND2File", lambda _: file)
    Path("a.nd2").write_bytes(b"0")
    content = read(Path("a.nd2"), Request())
    same(content.values, planned[:2])
    same(content.missing.all((2, 3)), [[0, 0, 0, 0], [0, 0, 1, 1]])
    same(content.series.times, [1, 3])
    assert content.spacing is None


@pytest.mark.parametrize(
    ("kinds", "spacing", "channels"),
    [((3, 2, 1), (0.5, 0.1, 0.1), None), ((4, 3, 1), (0.1, 0.1), None), ((5, 2, 1), (0.1, 0.1), 0)],
    ids=["stack", "sections", "bands"],
)
def test_lif(kinds, spacing, channels):
    stack = STACK[0, 0]
    axes = "".join(
        f'<DimensionDescription DimID="{k}" NumberOfElements="{n}" Origin="0" Unit="m" '
        f'Length="{size * (n - 1)}" BitInc="0" BytesInc="{stride}"/>'
        for k, n, size, stride in zip(
            kinds, stack.shape, (5e-7, 1e-7, 1e-7), stack.strides, strict=True
        )
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="all"><Children><Element Name="cell">'
        '<Data><Image><ImageDescription><Channels><ChannelDescription DataType="0" ChannelTag="0" '
        'Resolution="16" NameOfMeasuredQuantity="" Min="0" Max="65535" Unit="" LUTName="Gray" '
        f'IsLUTInverted="0" BytesInc="0" BitInc="0"/></Channels><Dimensions>{axes}</Dimensions>'
        f'</ImageDescription></Image></Data><Memory Size="{stack.nbytes}" MemoryBlockID="B"/>'
        "</Element></Children></Element></LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, stack.nbytes, 0x2A, 1) + b"B\0"
    Path("a.lif").write_bytes(head + block + stack.tobytes())
    content = read(Path("a.lif"), Request())
    same(content.values, stack)
    assert (content.spacing, content.channel_axis) == (pytest.approx(spacing), channels)


def test_a_cameras_raw_file_loses_its_black_level_and_keeps_its_mosaic():
    counts = 64 + random((32, 40), np.uint16) // 64
    tags = [(50706, "B", 4, (1, 4, 0, 0)), (33421, "H", 2, (2, 2)), (33422, "B", 4, (1, 0, 2, 1))]
    tags += [(50714, "H", 1, 64), (50717, "H", 1, 2047), (50708, "s", 0, "Test")]
    tifffile.imwrite("a.dng", counts, photometric="cfa", extratags=tags, metadata=None)
    content = read(Path("a.dng"), Request())
    same(content.values, counts - 64.0)
    assert content.mosaic == "GRBG"
    same(load("a.dng", by_site=True)[1], content.values[::2, 1::2])


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [("a.nd2", "nd2", "nd2"), ("a.lif", "liffile", "lif"), ("a.nef", "rawpy", "raw")],
)
def test_a_missing_library_names_its_extra(name, module, extra, monkeypatch):
    Path(name).write_bytes(b"0" * 99)
    with pytest.raises(ValueError, match=name):
        load(name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=rf"torchprior\[{extra}\]"):
        load(name)


@pytest.mark.parametrize("kind", ["link", "virtual"])
def test_hdf5_data_in_another_file_are_read_or_missed_by_name(kind):
    frames = STACK[0, 0]
    with h5py.File("frames.h5", "w") as file:
        file["data"] = frames
    with h5py.File("a.h5", "w") as file:
        layout = h5py.VirtualLayout(frames.shape, frames.dtype)
        layout[:] = h5py.VirtualSource("frames.h5", "data", frames.shape)
        if kind == "link":
            file["scan"] = h5py.ExternalLink("frames.h5", "data")
        else:
            file.create_virtual_dataset("scan", layout)
    same(read(Path("a.h5"), Request("scan")).values, frames)
    Path("frames.h5").unlink()
    with pytest.raises(ValueError, match=r"frames\.h5"):
        load("a.h5", "scan")


def test_nxtomo_is_sorted_by_its_keys():
    frames, keys = STACK[0].reshape(12, 6, 8), np.array([2, 1, 1, *[0] * 7, 3, 1])
    with h5py.File("a.nxs", "w") as file:
        file["entry/instrument/detector/data"], file["entry/instrument/detector/image_key"] = (
            frames,
            keys,
        )
        file.create_dataset("entry/sample/rotation_angle", data=10.0 * np.arange(12)).attrs[
            "units"
        ] = "degree"
    content = read(Path("a.nxs"), Request())
    for found, key in (
        (content.values, 0),
        (content.geometry["flat"], 1),
        (content.geometry["dark"], 2),
    ):
        same(found, frames[keys == key].swapaxes(0, 1))
    np.testing.assert_allclose(content.geometry["angles"], np.deg2rad(10.0 * np.arange(3, 10)))


def save_nexus(more, detector="camera"):
    fields = {
        f"instrument/{detector}/data": (STACK[0, 0], {}),
        f"instrument/{detector}/image_key": ([1, 0, 0, 0], {}),
        f"instrument/{detector}/x_pixel_size": (11, {"units": "um"}),
        f"{detector}/stage_theta": ([0, 0, 60, 120], {}),
    }
    with h5py.File("a.nxs", "w") as file:
        for name, (value, attributes) in (fields | more).items():
            file[f"scan/{name}"] = value
            for key, attribute in attributes.items():
                file[f"scan/{name}"].attrs[key] = attribute
        if not more.keys() & fields.keys():  # a hard link, which hides the other name from a visit
            file["scan/data"] = file[f"scan/instrument/{detector}/data"]
    return read(Path("a.nxs"), Request())


def test_nexus_with_other_names_optics_a_flip_and_a_wavering_stage():
    turn = {"transformation_type": "rotation", "units": "deg"}
    content = save_nexus(
        {
            "sample/x_pixel_size": (1100, {"units": "nm"}),
            "sample/y_translation": ([9, 2, 2.00001, 2], {"units": "mm"}),
            "instrument/camera/transformations/a": (180, turn),
        }
    )
    np.testing.assert_allclose(content.geometry["angles"], np.deg2rad([0, 60, 120]))
    assert "flipped" in content.notes[0]
    with open("b.h5", "w+b") as file:
        content.write(file, STACK[0, 0])
    assert read(Path("b.h5"), Request()).spacing == pytest.approx((1.1,) * 3)


def test_nexus_that_cannot_be_used_says_why():
    with pytest.raises(ValueError, match="y_translation changes"):
        save_nexus({"sample/y_translation": ([2, 2, 2.01, 2], {"units": "mm"})})
    with pytest.raises(ValueError, match=r"gone\.h5"):
        save_nexus({"instrument/camera/data": (h5py.ExternalLink("gone.h5", "data"), {})})
