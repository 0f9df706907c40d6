"""What images say beside their values, and the odd things that tables hold."""

from pathlib import Path

import imagecodecs
import mrcfile
import numpy as np
import pydicom
import pytest
import tifffile
from astropy.io import fits
from PIL import Image, ImageCms, PngImagePlugin

from tests.io.helpers import check, dicom_slice, random, rewritten
from torchprior.io import load, png
from torchprior.io.content import Request
from torchprior.io.files import read

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
RGB = random((6, 8, 3))
PLANES = np.moveaxis(RGB, -1, 0)


def test_more_formats_are_exact_and_in_their_own_units():
    deep = random((6, 8, 3), np.uint16) // 16
    Image.fromarray(RGB).save("a.bmp")
    Image.fromarray(RGB).save("a.webp", lossless=True)
    tifffile.imwrite("a.btf", RGB, bigtiff=True)
    for name in ("a.bmp", "a.webp", "a.btf"):
        check(Path(name), PLANES)
    Path("a.ppm").write_bytes(b"P6\n# made up\n8 6\n4095\n" + deep.astype(">u2").tobytes())
    Path("a.jp2").write_bytes(imagecodecs.jpeg2k_encode(deep, level=0, bitspersample=12))
    for name in ("a.ppm", "a.jp2"):
        assert read(check(Path(name), np.moveaxis(deep, -1, 0)), Request()).limits == (0, 4095)


@pytest.mark.parametrize("bits", [2, 4])
def test_shallow_grey_is_in_its_own_units(bits):
    grey = RGB[:, :7, 0] % 2**bits
    Path("a.png").write_bytes(png._packed(grey, bits))
    np.testing.assert_array_equal(Image.open("a.png").convert("L"), grey * (255 // (2**bits - 1)))
    check(Path("a.png"), grey[None])


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.webp", "a.tif"])
def test_a_photograph_keeps_its_camera_and_profile_and_stays_upright(name):
    exif = Image.Exif()
    exif.update({271: "Maker", 274: 6, 34665: {34855: 800}})
    Image.fromarray(RGB).save(name, exif=exif.tobytes(), icc_profile=PROFILE)
    with Image.open(copy := rewritten(Path(name), 1)) as image:
        kept = image.getexif()
        assert (kept[271], kept.get_ifd(34665)[34855], image.info["icc_profile"]) == (
            "Maker",
            800,
            PROFILE,
        )
    assert load(copy).shape == (3, 8, 6)


def test_a_deep_png_keeps_its_text():
    text = PngImagePlugin.PngInfo()
    text.add_text("Stage", "12 mm")
    Image.fromarray(random((4, 5), np.uint16)).save("a.png", pnginfo=text, dpi=(254, 254))
    with Image.open(rewritten(Path("a.png"), 1)) as image:
        assert (image.text, round(image.info["dpi"][0])) == ({"Stage": "12 mm"}, 254)


@pytest.mark.parametrize("name", ["a.png", "a.webp", "a.tif", "key.png"])
def test_transparent_pixels_are_missing(name):
    alpha = np.full((6, 8, 1), 255, np.uint8)
    alpha[2, 3] = 0
    if name == "key.png":
        Image.fromarray(RGB).save(name, transparency=tuple(RGB[2, 3].tolist()))
    else:
        Image.fromarray(np.concatenate([RGB, alpha], -1)).save(name, lossless=True)
    with pytest.warns(UserWarning, match="transparent"):
        np.testing.assert_array_equal(load(name), np.where(alpha[..., 0], PLANES, np.nan))


def test_a_geotiff_has_gaps_and_keeps_its_bands_and_its_place():
    bands = random((6, 8, 5), np.float32)
    bands[1, 1] = -3.4e38
    tags = [
        (33550, "d", 3, (10, 10, 0), True),
        (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0), True),
        (34735, "H", 4, (1, 1, 0, 0), True),
        (42113, "s", 0, "-3.4e38", True),
    ]
    tifffile.imwrite(
        "a.tif", bands, photometric="minisblack", planarconfig="contig", extratags=tags
    )
    with pytest.warns(UserWarning, match="5 samples of its no-data"):
        assert load("a.tif")[:, 1, 1].isnan().all()
    with tifffile.TiffFile(rewritten(Path("a.tif"), 2)) as file:
        page = file.pages[0]
        assert (page.shape, page.tags[33550].value, page.tags[33922].value[3]) == (
            (12, 16, 5),
            (5, 5, 0),
            5e5,
        )


def test_ome_keeps_its_axes_voxels_and_channels():
    values = random((2, 3, 6, 8), np.uint16)
    about = {
        "axes": "CZYX",
        "PhysicalSizeX": 0.1,
        "PhysicalSizeY": 0.1,
        "PhysicalSizeZ": 400,
        "PhysicalSizeZUnit": "nm",
        "Channel": {"Name": ["DAPI", "GFP"]},
    }
    tifffile.imwrite("a.tif", values, ome=True, photometric="minisblack", metadata=about)
    copy = check(Path("a.tif"), values)
    with tifffile.TiffFile(copy) as file:
        assert (file.is_ome, file.series[0].axes) == (True, "CZYX")
    assert (read(copy, Request()).spacing, read(copy, Request()).names) == (
        (0.4, 0.1, 0.1),
        ["DAPI", "GFP"],
    )


@pytest.mark.parametrize("last", ["Total,45,90", "Mean:,4.5,9", ",45,90"])
def test_a_row_of_totals_is_left_out_and_written_back(last):
    rows = [f"well,{v},{2 * v}" for v in (3, 1, 4, 9, 5, 0, 2, 6, 8, 7)]
    Path("a.csv").write_text("\n".join(["place,a,b", *rows, last]))
    content = read(Path("a.csv"), Request(key="a,b"))
    assert (content.values.shape, content.notes) == (
        (2, 10),
        ["line 12 is a total or a summary, and was left out."],
    )
    assert rewritten(Path("a.csv"), 1).read_text().splitlines()[-1] == last


def test_a_falling_axis_is_named():
    Path("a.csv").write_text(
        "\n".join(["energy,level", *(f"{90 - 5 * k},{k % 3}" for k in range(12))])
    )
    with pytest.warns(UserWarning, match="energy"):
        load("a.csv")


def test_a_nul_byte_spoils_one_cell_at_most():
    Path("a.csv").write_text("a,b\n1.5,2\n3\x00.5,4\n\x00\x00\x000.5,1\n")
    with pytest.warns(UserWarning, match="line [34] holds a NUL"):
        np.testing.assert_array_equal(load("a.csv"), [[1.5, np.nan, 0.5], [2, 4, 1]])


def test_numpy_text_keeps_its_names():
    values = random((2, 5), np.float64)
    np.savetxt("a.dat", values.T, header="left right")
    assert read(check(Path("a.dat"), values), Request()).names == ["left", "right"]


def test_nothing_is_written_that_a_spreadsheet_would_evaluate():
    Path("a.csv").write_text("=A1,@b,note\n-1.5,2,+SUM(1)\n3,-4e3,ok\n")
    assert rewritten(Path("a.csv"), 1).read_text().splitlines()[:2] == [
        "'=A1,'@b,note",
        "-1.5,2.0,'+SUM(1)",
    ]


def test_imods_unsigned_bytes_do_not_wrap():
    volume = random((3, 4, 5))
    mrcfile.write("a.rec", volume.view("i1"))
    with open("a.rec", "r+b") as file:
        file.seek(152)
        file.write(np.array([1146047817, 0], "<i4").tobytes())
    np.testing.assert_array_equal(load("a.rec"), volume)


def test_fits_quality_flags_mark_missing_samples():
    flags = np.eye(6, dtype="i2")
    parts = [fits.ImageHDU(random((6, 6), np.float32), name="SCI"), fits.ImageHDU(flags, name="DQ")]
    fits.HDUList([fits.PrimaryHDU(), *parts]).writeto("a.fits")
    np.testing.assert_array_equal(read(Path("a.fits"), Request("SCI")).missing, flags > 0)


def test_lossless_jpeg_dicom():
    counts = random((8, 9), np.uint16) // 16
    image = dicom_slice("a.dcm", counts, 0)
    stream = imagecodecs.jpeg8_encode(counts, lossless=True, predictor=1, bitspersample=12)
    image.PixelData = pydicom.encaps.encapsulate([stream])
    image.file_meta.TransferSyntaxUID = pydicom.uid.JPEGLosslessSV1
    image["PixelData"].VR, image["PixelData"].is_undefined_length = "OB", True
    image.save_as("a.dcm", enforce_file_format=True)
    np.testing.assert_array_equal(load("a.dcm"), counts - 1024.0)


def test_enhanced_dicom_frames_go_by_their_position():
    def item(**fields):
        (dataset := pydicom.Dataset()).update(fields)
        return dataset

    volume, order = random((3, 4, 5), np.uint16) // 16, [0, 2, 1]
    turned = [item(PlaneOrientationSequence=[item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0])])]
    places = [item(PlanePositionSequence=[item(ImagePositionPatient=[0, 0, z])]) for z in order]
    groups = {"SharedFunctionalGroupsSequence": turned, "PerFrameFunctionalGroupsSequence": places}
    dicom_slice("a.dcm", volume[order], 0, **groups)
    np.testing.assert_array_equal(read(Path("a.dcm"), Request()).values, volume - 1024.0)
