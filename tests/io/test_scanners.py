"""Files of scanners and telescopes, written by each field's own library."""

import sys
from pathlib import Path

import h5py
import ismrmrd
import mrcfile
import nibabel
import numpy as np
import pydicom
import pytest
import scipy.io
from astropy.io import fits
from astropy.wcs import WCS

from tests.io.helpers import check, dicom_slice, random, rewritten
from torchprior.io import load
from torchprior.io.content import Request
from torchprior.io.files import read


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_nifti_has_true_units_and_keeps_its_place(name):
    counts, affine = (
        random((4, 5, 6), np.int16) // 8,
        np.array([[0, 0.5, 0, 3], [2, 0, 0, -7], [0, 0, 1, 1], [0, 0, 0, 1]]),
    )
    image = nibabel.Nifti1Image(counts, affine)
    image.header.set_slope_inter(0.5, -3)
    nibabel.save(image, name)
    np.testing.assert_array_equal(
        nibabel.load(check(Path(name), 0.5 * counts.T - 3)).affine, affine
    )
    assert read(Path(name), Request()).spacing == (1, 0.5, 2)
    finer = nibabel.load(rewritten(Path(name), 2))
    np.testing.assert_allclose(finer.affine @ [0.5, 0.5, 0, 1], affine @ [0, 0, 0, 1], atol=1e-6)


def test_mrc_keeps_its_voxels_and_its_origin():
    values = random((3, 4, 5), np.int8)
    with mrcfile.new("a.mrc", values) as file:
        file.voxel_size, file.header.origin = (1.5, 1.5, 4), (7, 8, 9)
    with mrcfile.open(check(Path("a.mrc"), values)) as file:
        assert (file.voxel_size.item(), file.header.origin.item()) == ((1.5, 1.5, 4), (7, 8, 9))
    assert read(Path("a.mrc"), Request()).spacing == (4, 1.5, 1.5)


def test_fits_has_blanks_and_keeps_its_sky_and_its_other_units():
    stored = random((6, 8), np.int16) // 4
    stored[1, 2] = -99
    image = fits.ImageHDU(stored, name="SCI")
    image.header.update(
        BSCALE=0.5,
        BZERO=10,
        BLANK=-99,
        CTYPE1="RA---TAN",
        CTYPE2="DEC--TAN",
        CRVAL1=30,
        CRPIX1=2,
        CRPIX2=3,
        CDELT1=0.01,
        CDELT2=0.01,
    )
    fits.HDUList([fits.PrimaryHDU(), image, fits.ImageHDU(np.ones((2, 2)), name="ERR")]).writeto(
        "a.fits"
    )
    with pytest.warns(UserWarning, match="1 blank"):
        np.testing.assert_array_equal(
            load("a.fits"), np.where(stored == -99, np.nan, 0.5 * stored + 10)
        )
    assert load("a.fits", "err").shape == (2, 2)
    with fits.open(rewritten(Path("a.fits"), 2)) as units:
        assert units["ERR"].data.sum() == 4
        np.testing.assert_allclose(
            WCS(units["SCI"].header).pixel_to_world_values(0.5, 0.5),
            WCS(image.header).pixel_to_world_values(0, 0),
        )


def test_a_dicom_folder_is_one_volume_sorted_by_position():
    Path("scan").mkdir()
    counts = random((3, 4, 5), np.uint16) // 16
    for name, index in zip(
        "abc", (1, 2, 0), strict=True
    ):  # neither names nor numbers tell the order
        dicom_slice(Path("scan", f"1.2.{name}"), counts[index], 2.5 * index, RescaleSlope=index + 1)
    np.testing.assert_array_equal(
        load("scan"), counts * np.array([1, 2, 3])[:, None, None] - 1024.0
    )
    assert read(Path("scan"), Request()).spacing == (2.5, 0.5, 0.5)
    dicom_slice(Path("scan/late"), counts[0], 10)
    with pytest.warns(UserWarning, match="missing"):
        load("scan")
    dicom_slice(Path("scan/other"), counts[0], 0, SeriesInstanceUID="1.9", SeriesNumber=2)
    with pytest.raises(ValueError, match=r"several series.*1, 2"):
        load("scan")


def test_a_written_dicom_is_derived_and_has_new_uids():
    counts = random((4, 5), np.uint16) // 16
    old = dicom_slice(Path("a.dcm"), counts, 0)
    new = pydicom.dcmread(check(Path("a.dcm"), counts - 1024.0))
    assert (new.ImageType[0], new.PatientID, new.PixelSpacing) == ("DERIVED", "7", [0.5, 0.5])
    assert (
        new.SourceImageSequence[0].ReferencedSOPInstanceUID
        == old.SOPInstanceUID
        != new.SOPInstanceUID
    )
    assert new.SeriesInstanceUID != old.SeriesInstanceUID


def test_bart_is_in_column_order_with_the_coils_in_front():
    values = random((4, 5, 1, 3), np.complex64)
    Path("a.hdr").write_text("# Dimensions\r\n4 5 1 3 1\r\n# Command\r\nfft\r\n")
    values.ravel("F").tofile("a.cfl")
    np.testing.assert_array_equal(load("a.hdr"), np.moveaxis(values[:, :, 0], -1, 0))
    assert rewritten(Path("a.cfl"), 1).read_bytes() == Path("a.cfl").read_bytes()
    Path("a.hdr").write_text("# Dimensions\n4 5 1 2\n")
    with pytest.raises(ValueError, match="declares 320 bytes"):
        load("a.cfl")


def test_hdf5_goes_by_key_and_keeps_what_lies_beside_it():
    values = random((4, 5), np.float32)
    with h5py.File("a.h5", "w") as file:
        file["run/image"], file["run/time"] = values, np.arange(3)
        file["run"].attrs["beam"], file["run/image"].attrs["unit"] = 12, "K"
    with pytest.raises(ValueError, match="run/image, run/time"):
        load("a.h5")
    with h5py.File(check(Path("a.h5"), values, key="image")) as file:
        assert (
            file["run"].attrs["beam"],
            file["run/image"].attrs["unit"],
            file["run/time"][2],
        ) == (12, "K", 2)


def test_data_exchange_gives_sinograms_with_their_geometry():
    counts = random((5, 2, 6), np.uint16)
    with h5py.File("a.h5", "w") as file:
        file["exchange/data"], file["exchange/data_white"] = counts, counts[:3]
        file["exchange/theta"] = 45.0 * np.arange(5)
    content = read(Path("a.h5"), Request())
    np.testing.assert_array_equal(content.values, counts.swapaxes(0, 1))
    assert (content.scan, content.geometry["flat"].shape, content.geometry["angles"][-1]) == (
        "ct",
        (2, 3, 6),
        np.pi,
    )


def test_ismrmrd_readouts_go_to_their_lines():
    kspace = random((2, 3, 8, 10), np.complex64)
    size = "<matrixSize><x>10</x><y>8</y><z>1</z></matrixSize>"
    file = ismrmrd.Dataset("a.h5")
    file.write_xml_header(
        f'<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding><encodedSpace>{size}</encodedSpace></encoding></ismrmrdHeader>'
    )
    noise = ismrmrd.Acquisition.from_array(np.ones((3, 64), np.complex64))
    noise.set_flag(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    file.append_acquisition(noise)
    for index, line in np.ndindex(2, 4):
        readout = ismrmrd.Acquisition.from_array(kspace[index, :, 2 * line, 2:], center_sample=3)
        readout.idx.slice, readout.idx.kspace_encode_step_1 = index, 2 * line
        file.append_acquisition(readout)
    file.close()
    kspace[:, :, 1::2] = kspace[..., :2] = 0
    with pytest.warns(UserWarning, match="before the coils are: slice"):
        np.testing.assert_array_equal(load("a.h5"), kspace)


def test_fields_of_matlab_structs():
    values = random((4, 5), np.float64)
    scipy.io.savemat(
        "a.mat", {"run": {"by": "AB", "scan": {"pixels": values}}}, do_compression=True
    )
    assert scipy.io.loadmat(check(Path("a.mat"), values), simplify_cells=True)["run"]["by"] == "AB"
    scipy.io.savemat("a.mat", {"run": {"pixels": values}, "echo": np.arange(3.0)})
    with pytest.warns(UserWarning, match="run.pixels"):
        load("a.mat")
    check(Path("a.mat"), values, key="run.pixels")


def test_a_declared_size_past_the_limit_is_refused_from_the_header():
    values = np.zeros((6, 40, 40), np.float32)
    nibabel.save(nibabel.Nifti1Image(values, np.eye(4)), "a.nii.gz")
    mrcfile.write("a.mrc", values)
    fits.writeto("a.fits", values)
    dicom_slice(Path("a.dcm"), values[0].astype(np.uint16), 0)
    scipy.io.savemat("a.mat", {"run": {"pixels": values}}, do_compression=True)
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("huge", (10**6, 10**6), "f4", chunks=(8, 8))
    Path("a.pgm").write_bytes(b"P5 40 40 255\n" + bytes(1600))
    for path in list(Path().iterdir()):
        with pytest.raises(ValueError, match="max-pixels"):
            load(path, max_pixels=1000)


def test_a_missing_library_is_named_with_its_install_command(monkeypatch):
    mrcfile.write("a.mrc", np.ones((2, 2), np.float32))
    monkeypatch.setitem(sys.modules, "mrcfile", None)
    with pytest.raises(ValueError, match=r'pip install "torchprior\[mrc\]"'):
        load("a.mrc")
