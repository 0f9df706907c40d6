"""The fields of raw MRI files that change what their readouts mean."""

import struct
from pathlib import Path

import h5py
import ismrmrd
import numpy as np
import pytest
import twixtools

from tests.io.helpers import random
from torchprior.io.content import Request
from torchprior.io.files import read

KSPACE = random((2, 8, 10), np.complex64)


def near(found, wanted):
    np.testing.assert_allclose(found, wanted, atol=1e-4)


def line(values, index, *flags, slice_number=0, **fields):
    fields.setdefault("center_sample", values.shape[1] // 2)
    own = ismrmrd.Acquisition.from_array(np.ascontiguousarray(values, "c8"), **fields)
    own.idx.kspace_encode_step_1, own.idx.slice = index, slice_number
    for flag in flags:
        own.set_flag(flag)
    return own


def through_a_file(lines, more="", width=10, path="cartesian"):
    spaces = "".join(
        f"<{tag}><matrixSize><x>{x}</x><y>8</y><z>1</z></matrixSize>"
        f"<fieldOfView_mm><x>{x}</x><y>8</y><z>1</z></fieldOfView_mm></{tag}>"
        for tag, x in (("encodedSpace", width), ("reconSpace", 10))
    )
    encoding = f"<encoding>{spaces}<trajectory>{path}</trajectory>{more}</encoding>"
    with ismrmrd.Dataset("a.h5") as file:
        file.write_xml_header(f"<ismrmrdHeader>{encoding}</ismrmrdHeader>")
        for each in lines:
            file.append_acquisition(each)
    return read(Path("a.h5"), Request(to_solve=True))


def wider(kspace):
    """That of the same image in a field twice as wide."""
    image = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(kspace, -1), norm="ortho"), -1)
    image = np.fft.ifftshift(np.pad(image, ((0, 0), (0, 0), (5, 5))), -1)
    return np.fft.fftshift(np.fft.fft(image, norm="ortho"), -1)


def test_oversampling_and_discarded_samples_are_cut_off():
    data = np.pad(wider(KSPACE), ((0, 0), (0, 0), (3, 0)), constant_values=9)
    lines = [line(data[:, n], n, discard_pre=3, center_sample=13) for n in range(8)]
    near(through_a_file(lines, width=20).values, KSPACE)


def test_a_separate_reference_scan_stays_out_of_the_image():
    lines = [line(5 * KSPACE[:, n], n, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION) for n in range(2, 6)]
    lines += [line(KSPACE[:, n], n) for n in range(0, 8, 2)]
    mode = "<parallelImaging><calibrationMode>separate</calibrationMode></parallelImaging>"
    content = through_a_file(lines, mode)
    near(content.values, KSPACE * (np.arange(8) % 2 == 0)[:, None])
    near(content.geometry["calibration"][:, 2:6], 5 * KSPACE[:, 2:6])


def test_epi_lines_are_turned_and_given_their_phase():
    def echo(index, is_back, *flags):
        values = np.exp(0.7j) * KSPACE[:, index, ::-1] if is_back else KSPACE[:, index]
        return line(values, index, *flags, *[ismrmrd.ACQ_IS_REVERSE] * is_back)

    lines = [echo(4, k % 2, ismrmrd.ACQ_IS_PHASECORR_DATA) for k in range(3)]
    near(through_a_file(lines + [echo(n, n % 2) for n in range(8)], path="epi").values, KSPACE)


def test_interleaved_slices_go_by_their_position():
    lines = [
        line(at * KSPACE[:, n], n, slice_number=k, position=(0, 0, at), slice_dir=(0, 0, 1))
        for k, at in enumerate([1, 3, 2])
        for n in range(8)
    ]
    near(through_a_file(lines).values, [KSPACE, 2 * KSPACE, 3 * KSPACE])


def test_spokes_without_points_are_not_put_on_a_grid():
    content = through_a_file([line(KSPACE[:, n], n) for n in range(8)], path="radial")
    assert content.geometry["trajectory"] is None
    assert "radial" in content.notes[0]


def test_multiband_is_refused_by_name():
    more = "<multiband><multiband_factor>2</multiband_factor></multiband>"
    with pytest.raises(ValueError, match="multiband"):
        through_a_file([line(KSPACE[:, 0], 0)], f"<parallelImaging>{more}</parallelImaging>")


def siemens(kspace, more=""):
    settings = (
        "### ASCCONV BEGIN ###\nsKSpace.lBaseResolution = 10\nsKSpace.lPhaseEncodingLines = 8\n"
        f"sSliceArray.asSlice[0].dThickness = 5\n{more}### ASCCONV END ###\n"
    )
    blocks = b"".join(
        name + b"\0" + struct.pack("<I", len(text)) + text.encode()
        for name, text in ((b"Config", " " * 9), (b"MeasYaps", settings))
    )
    header = (struct.pack("<II", 1024, 2) + blocks).ljust(1024, b"\0")
    lines = [twixtools.mdb.Mdb_local(each) for each in wider(kspace).astype("c8").swapaxes(0, 1)]
    for index, each in enumerate(lines):
        each.mdh.Counter.Lin, each.mdh.CenterLin, each.mdh.CenterCol = index, 4, 10
    Path("a.dat").unlink(missing_ok=True)
    twixtools.write_twix([{"hdr_str": np.frombuffer(header, "S1").copy(), "mdb": lines}], "a.dat")
    return read(Path("a.dat"), Request(to_solve=True))


def test_a_siemens_file():
    near(siemens(KSPACE).values, KSPACE)


def test_pulseq_readouts_that_only_count_up_are_named():
    name = 'tSequenceFileName = "pulseq_v1"\n'
    assert "Pulseq" in siemens(KSPACE, name).notes[0]
    with pytest.raises(ValueError, match=r"\.seq file"):
        siemens(KSPACE.repeat(3, 1), name)


def test_fastmri_loses_its_oversampling_when_it_is_solved():
    space = "<{0}><matrixSize><x>{1}</x></matrixSize>"
    space += "<fieldOfView_mm><x>{1}</x></fieldOfView_mm></{0}>"
    spaces = space.format("encodedSpace", 20) + space.format("reconSpace", 10)
    with h5py.File("a.h5", "w") as file:
        file["kspace"] = wider(KSPACE).swapaxes(1, 2)[None]
        file["ismrmrd_header"] = f"<ismrmrdHeader><encoding>{spaces}</encoding></ismrmrdHeader>"
    assert read(Path("a.h5"), Request()).values.shape[-2:] == (20, 8)
    near(read(Path("a.h5"), Request(to_solve=True)).values[0], KSPACE.swapaxes(1, 2))
