"""Microscopes' and cameras' own formats, and HDF5 files that point to others."""

import struct
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from pylibCZIrw import czi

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
    with czi.create_czi("a.czi") as file:
        for t, c, z in np.ndindex(STACK.shape[:3]):
            file.write(STACK[t, c, z, ..., None], plane={"T": t, "C": c, "Z": z})
        file.write_metadata(
            channel_names=dict(enumerate("abc")), scale_x=1e-7, scale_y=1e-7, scale_z=5e-7
        )
    content = read(Path("a.czi"), Request())
    same(content.values, STACK)
    assert (content.spacing, content.names) == (pytest.approx((0.5, 0.1, 0.1)), list("abc"))


def test_lif():
    stack = STACK[0, 0]
    axes = "".join(
        f'<DimensionDescription DimID="{k}" NumberOfElements="{n}" Origin="0" Unit="m" '
        f'Length="{size * (n - 1)}" BitInc="0" BytesInc="{stride}"/>'
        for k, n, size, stride in zip(
            (3, 2, 1), stack.shape, (5e-7, 1e-7, 1e-7), stack.strides, strict=True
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
    assert content.spacing == pytest.approx((0.5, 0.1, 0.1))


def test_a_cameras_raw_file_loses_its_black_level_and_keeps_its_mosaic():
    counts = 64 + random((32, 40), np.uint16) // 64
    tags = [(50706, "B", 4, (1, 4, 0, 0)), (33421, "H", 2, (2, 2)), (33422, "B", 4, (1, 0, 2, 1))]
    tags += [(50714, "H", 1, 64), (50717, "H", 1, 2047), (50708, "s", 0, "Test")]
    tifffile.imwrite("a.dng", counts, photometric="cfa", extratags=tags, metadata=None)
    content = read(Path("a.dng"), Request())
    same(content.values, counts - 64.0)
    assert content.mosaic == "GRBG"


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
