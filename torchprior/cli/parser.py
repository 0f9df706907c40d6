"""The command line's options. It imports nothing heavy, so that `--help` answers at once."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchprior import __version__

PRIORS = ("local", "residual", "mixed", "learned", "auto")
NOISES = ("auto", "gaussian", "poisson", "speckle")
SPECKLES = ("intensity", "amplitude")
SWITCHES = ("auto", "on", "off")
SCANS = ("mri", "ct", "sar")
STACKS = ("channels", "separate", "volume", "series")
BOUNDARIES = ("periodic", "reflect", "valid")
MAX_PIXELS = 2**28  # as `io.load` has it


def build_parser() -> argparse.ArgumentParser:
    """That of all subcommands. Each is run by the module that `command` names."""
    parser = argparse.ArgumentParser(
        prog="torchprior", description="Recover signals and images, with uncertainty."
    )
    parser.add_argument("--version", action="version", version=f"torchprior {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")
    own = commands.add_parser("demo", help="recover a sample photograph and draw the result")
    own.add_argument("--out", type=Path, default=Path("out"), metavar="DIR", help="default: out")

    own = commands.add_parser(
        "reconstruct",
        help="reconstruct files or folders",
        description="Reconstruct images, stacks, tables and raw scans, with uncertainty. It reads "
        "TIFF, PNG, JPEG, NumPy, MATLAB, HDF5, CSV, DICOM, NIfTI, MRC, FITS, Zarr, and the raw "
        "files of many scanners, microscopes and cameras. A TOML input lists several measurements "
        "of one scene. Run the same command again to resume.",
        allow_abbrev=False,  # a later option must not make a user's abbreviation ambiguous
    )
    own.add_argument("--out", required=True, type=Path, metavar="DIR", help="where results go")
    _add_options(own)
    own = commands.add_parser(
        "inspect",
        help="say what is understood of files, without solving",
        description="Print the axes, units, geometry and noise of each input, as reconstruct would "
        "take them with the same options.",
        allow_abbrev=False,
    )
    own.set_defaults(options=_add_options(own))

    own = commands.add_parser(
        "train",
        help="train or fine-tune the learned prior on clean images",
        description="Train the network of the prior v3 on clean images, behind simulated operators "
        "and noise. It runs under torchrun too. Run the same command again to resume. For "
        "measurements without a truth, use reconstruct --adapt.",
        allow_abbrev=False,
    )
    add = own.add_argument
    add("images", type=Path, metavar="DIR", help="a folder of clean images")
    add("--out", required=True, type=Path, metavar="DIR", help="for the weights and the state")
    add("--from", dest="start", metavar="FILE", help='weights to fine-tune: "v3", or a file')
    add("--steps", type=int, default=40000, help="in all (default: %(default)s)")
    add("--batch", type=int, default=64, help="crops in each rank's step (default: %(default)s)")
    add("--crop", type=int, default=128, help="their side, a multiple of 16 (default: %(default)s)")
    add("--rate", type=float, help="a factor on the learning rate (default: 1; with --from, 0.3)")
    add("--minutes", type=float, default=math.inf, help="stop at the first save after this time")
    add("--save-every", type=int, default=1000, metavar="STEPS", help="default: %(default)s")
    add("--seed", type=int, default=0, help="default: %(default)s")
    add("--device", help="such as cpu or cuda:1 (default: CUDA if there is one)")

    own = commands.add_parser("check", help="try the package on a device, and print a table")
    own.add_argument("--device", help="such as cpu, cuda or cuda:1 (default: a GPU, if any)")
    return parser


def _add_options(parser: argparse.ArgumentParser) -> list[argparse.Action]:
    """Those that say what the inputs are, and how to reconstruct them."""
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help="files or folders")
    actions: list[argparse.Action] = []

    def group(title: str) -> Callable[..., Any]:
        own = parser.add_argument_group(title)
        return lambda *names, **keywords: actions.append(own.add_argument(*names, **keywords))

    add = group("acquisition (in this order; none of them: denoising)")
    add("--blur", type=float, metavar="SIGMA", help="a Gaussian blur, in pixels of the result")
    add("--psf", type=Path, metavar="FILE", help='a point spread function, or "unknown" to find it')
    add(
        "--psf-size", type=int, metavar="N", help="the most that an unknown one spans (default: 31)"
    )
    add(
        "--optics",
        metavar="NA,WAVELENGTH,INDEX[,PINHOLE]",
        help="compute a microscope's PSF from these",
    )
    add("--boundary", choices=BOUNDARIES, help="of the blur (default: found from the data)")
    add("--recenter", action="store_const", const=True, help="move the PSF's weight to its centre")
    add(
        "--refine",
        action=argparse.BooleanOptionalAction,
        help="take the blur's width from the data, or never (default: if it is clearly too wide)",
    )
    add("--downsample", type=int, default=1, metavar="N", help="the result is N times finer")
    add("--fourier", action="store_true", help="the data are Fourier samples; zeros are missing")
    add("--centered", action="store_true", help="with the zero frequency in the middle, as in MRI")
    add("--mask", type=Path, metavar="FILE", help="zero where a sample is missing; so is any NaN")

    add(
        "--spacing", metavar="Z,Y,X", help="a voxel's size, if it is no cube and the file is silent"
    )

    add = group("raw scans (what is not given is looked for in the input, by the same name)")
    add("--scan", choices=SCANS, help="multi-coil k-space, projections or a phase history")
    add("--size", type=int, metavar="N", help="the image's side, with a trajectory, a fan or sar")
    add(
        "--pixel-size",
        type=float,
        metavar="LENGTH",
        help="of a fan, a cone or sar (default: the resolution)",
    )
    add(
        "--trajectory", type=Path, metavar="FILE", help="mri: the points of a radial or spiral scan"
    )
    add("--maps", type=Path, metavar="FILE", help="mri: the coils' maps (default: estimated)")
    add("--spokes-per-frame", type=int, metavar="N", help="mri: cut a running scan into frames")
    add("--angles", type=Path, metavar="FILE", help="ct: those of the views, in radians")
    add("--arc", type=float, metavar="DEGREES", help="ct: or the views are spread evenly over this")
    add("--degrees", action="store_const", const=True, help="ct: the angles are in degrees")
    add("--flat", type=Path, metavar="FILE", help="ct: the open beam; the data are then counts")
    add("--dark", type=Path, metavar="FILE", help="ct: the counts with the beam off")
    add("--rotation-center", type=float, metavar="BIN", help="ct: default: found from the data")
    add("--source-origin", type=float, metavar="LENGTH", help="ct: from the source to the axis")
    add("--source-detector", type=float, metavar="LENGTH", help="ct: and to its flat detector")
    add("--bin-size", type=float, metavar="LENGTH", help="ct: the width of that one's bins")
    add("--center-row", type=float, metavar="ROW", help="ct: of a cone, level with its source")
    add("--tilt", type=float, metavar="DEGREES", help="ct: of a cone's detector, in its plane")
    add("--frequency", type=Path, metavar="FILE", help="sar: those of each pulse, in hertz")
    add("--antenna", type=Path, metavar="FILE", help="sar: its place at each pulse, in metres")
    add("--subapertures", type=int, metavar="N", help="sar: recover so many looks jointly")

    add = group("noise (in the file's units; what is not given is found)")
    add("--noise", choices=NOISES, help="its distribution (default: auto, found for each image)")
    add("--noise-std", type=float, metavar="STD", help="of Gaussian noise; alone, white and plain")
    add("--gain", type=float, help="poisson: what one photon adds")
    add("--read-std", type=float, metavar="STD", help="poisson: the noise in the dark")
    add("--offset", type=float, help="poisson: the value in the dark")
    add("--looks", type=float, help="speckle: the number of looks")
    add("--speckle", choices=SPECKLES, help="speckle: what the values are")
    add("--correlation", choices=SWITCHES, help="between neighbours and between channels")
    add("--outliers", choices=SWITCHES, help="leave out hot pixels, cosmic rays, salt and pepper")
    add("--clip", choices=SWITCHES, help="values piled up at either end are limits of the sensor")
    add("--black-level", type=float, metavar="VALUE", help="where the sensor clips below")
    add("--saturation", type=float, metavar="VALUE", help="where it clips above")

    add = group("reading")
    add(
        "--stack", choices=STACKS, help="what slices are (default: what the file says, or separate)"
    )
    add("--frames", action="store_const", const=True, help="each folder's files are one series")
    add("--channels-last", action="store_true", help="an array's channels are its last axis")
    add("--channel-axis", type=int, metavar="N", help="or this axis, counted from 0; also of coils")
    add("--ndim", type=int, choices=(1, 2, 3), help="how many of an array's axes are the signal")
    add("--key", metavar="NAME", help="the array in a file with several, or a table's columns")
    add("--mask-key", metavar="NAME", help='likewise in the mask\'s file (default: "mask")')
    add("--psf-key", metavar="NAME", help='and in the PSF\'s (default: "psf" or "kernel")')
    add("--delimiter", metavar="CHAR", help="between a table's columns (default: detected)")
    add("--decimal", metavar="MARK", help="a table's decimal mark (default: detected)")
    add("--max-pixels", type=int, default=MAX_PIXELS, metavar="N", help="default: %(default)s")

    add = group("method")
    add(
        "--prior",
        choices=PRIORS,
        default="local",
        help="T (the default), R, T of two orders, pretrained, or the best on held-out data",
    )
    add(
        "--weights",
        type=Path,
        metavar="FILE",
        help="for the learned prior: v2 (default), v1 or your own",
    )
    add("--rate", type=float, help="use the paper's hyperprior, with this rate in squared units")
    add("--real", action="store_true", help="the signal is real, though the data are complex")
    add(
        "--nonnegative",
        action=argparse.BooleanOptionalAction,
        help="no value is below 0 (default: for ct)",
    )
    add("--max-iter", type=int, metavar="N", help="the most x-steps")
    add("--no-uncertainty", dest="uncertainty", action="store_false", help="the mean alone; faster")
    add("--level", type=float, default=0.95, help="of lower and upper (default: %(default)s)")
    add(
        "--validate",
        action="store_true",
        default=None,
        help="score it on held-out data; four more solves",
    )
    add(
        "--regions",
        type=Path,
        metavar="FILE",
        help="a label image; regions.csv measures each label",
    )
    add("--samples", type=int, metavar="N", help="draws for std (default: a few, then smoothed)")
    add("--seed", type=int, default=0, help="of those draws (default: %(default)s)")

    add = group("running")
    add("--stream", choices=("zarr", "tiff"), help="work in slabs, and write the volume so")
    add("--no-preview", dest="preview", action="store_false", help="draw no figures")
    add("--device", help="such as cpu or cuda:1 (default: CUDA if there is one)")
    add(
        "--max-memory",
        type=_bytes,
        metavar="GB",
        help="for each process; large inputs are tiled to fit",
    )
    add("--batch-size", type=int, metavar="N", help="items solved at once (default: by their size)")
    return actions


def _bytes(text: str) -> float:
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([MGT])i?B?)?\s*", text, re.IGNORECASE)
    if match is None or not 0 < float(match[1]) < (math.inf if match[2] else 1e5):
        raise argparse.ArgumentTypeError(f"give gigabytes, such as 4 or 2500M; got {text!r}.")
    return float(match[1]) * {"M": 1e6, "G": 1e9, "T": 1e12}[(match[2] or "G").upper()]
