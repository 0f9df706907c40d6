"""Everything that decides a result. Each field is an option, and an acquisition's a TOML key."""

import math
from argparse import Namespace
from contextlib import suppress
from dataclasses import Field, asdict, dataclass, field, fields
from functools import partial
from pathlib import Path
from typing import Any, get_args

NOISES = ("auto", "gaussian", "poisson", "speckle", "rician")
SCANS = ("mri", "ct", "sar")
# Each model, and the names of its maps.
MAPS = {
    "t1": ("amplitude", "t1"),
    "t2": ("amplitude", "t2"),
    "dti": ("amplitude", "d00", "d11", "d22", "d01", "d02", "d12"),
    "lifetime": ("photons", "lifetime"),
}
_SWITCHES = ("auto", "on", "off")
# Each parameter of the noise, and the kind that has it.
NOISE_PARAMETERS = {
    "noise_std": "gaussian",
    **dict.fromkeys(("gain", "read_std", "offset"), "poisson"),
    **dict.fromkeys(("looks", "speckle"), "speckle"),
}
# Version 0.1 recorded these even if they were not given. No other is, so its results stay done.
_FIRST = {"blur", "psf", "boundary", "mask", "noise_std", "stack", "ndim", "key", "delimiter"}
_FIRST |= {"decimal", "weights", "rate", "max_iter", "samples"}


def _option(
    group: str,
    text: str,
    metavar: str | None = None,
    *,
    default: Any = None,
    choices: tuple[Any, ...] | None = None,
    positive: bool = False,
    negatable: bool = False,
    scans: tuple[str, ...] = (),
) -> Any:
    """A field with its line in `--help`. It is refused unless the data are one of any `scans`."""
    about = {"group": group, "help": text, "metavar": metavar, "choices": choices}
    rules = {"positive": positive, "negatable": negatable, "scans": scans}
    return field(default=default, metadata=about | rules)


_camera = partial(_option, "cameras and microscopes (in this order; none of them: denoising)")
_RAW = "raw scans (what is not given is looked for in the input, by the same name)"
_raw = partial(_option, _RAW, scans=SCANS)
_mri = partial(_option, "MRI", scans=("mri",))
_ct = partial(_option, "CT (lengths in any one unit; the result is per that unit)", scans=("ct",))
_sar = partial(_option, "SAR", scans=("sar",))
_model = partial(_option, "maps (what is not given is looked for in the input and beside it)")
_noise = partial(_option, "noise (in the file's units; what is not given is found)")
_reading = partial(_option, "reading")
_method = partial(_option, "method")
_results = partial(_option, "results")


@dataclass(frozen=True)
class Acquisition:
    """How one file was measured, and how to read it."""

    blur: float | None = _camera("a Gaussian blur, in the result's pixels", "SIGMA", positive=True)
    psf: Path | None = _camera('a point spread function (PSF), or "unknown" to find it')
    psf_size: int | None = _camera("pixels that an unknown one spans (default: 31)", positive=True)
    optics: str | None = _camera("compute the PSF; lengths in µm", "NA,WAVELENGTH,INDEX[,PINHOLE]")
    boundary: str | None = _camera(
        "of the blur (default: found from the data)", choices=("periodic", "reflect", "valid")
    )
    recenter: bool | None = _camera("move the PSF's weight to its centre")
    refine: bool | None = _camera(
        "fit the blur's width, or never (default: if it is clearly too wide)", negatable=True
    )
    downsample: int = _camera("the result is N times finer", default=1, positive=True)
    fourier: bool = _camera("the data are Fourier samples; zeros are missing", default=False)
    centered: bool = _camera("with the zero frequency in the middle, as in MRI", default=False)
    mask: Path | None = _camera("zero where a sample is missing; so is any NaN")
    spacing: str | None = _camera("a voxel's size, if the file is silent; µm for --optics", "Z,Y,X")

    scan: str | None = _option(_RAW, "k-space, projections or a phase history", choices=SCANS)
    size: int | None = _raw("the image's side, with a trajectory, a fan or SAR", positive=True)
    pixel_size: float | None = _raw("of a fan or a cone; of SAR, in m", "LENGTH", positive=True)
    trajectory: Path | None = _mri("the points of a radial or spiral scan")
    maps: Path | None = _mri("the coils' maps (default: estimated)")
    spokes_per_frame: int | None = _mri("cut a running scan into frames", positive=True)
    angles: Path | None = _ct("those of the views, in radians")
    degrees: bool | None = _ct("the angles are in degrees")
    arc: float | None = _ct("or the views are spread evenly over this", "DEGREES")
    flat: Path | None = _ct("the open beam; the data are then counts")
    dark: Path | None = _ct("the counts with the beam off")
    rotation_center: float | None = _ct("default: found from the data", "BIN")
    source_origin: float | None = _ct("from the source to the axis", "LENGTH", positive=True)
    source_detector: float | None = _ct("and to its flat detector", "LENGTH", positive=True)
    bin_size: float | None = _ct("the width of the detector's bins", "LENGTH", positive=True)
    center_row: float | None = _ct("of a cone: that which is level with its source", "ROW")
    tilt: float | None = _ct("of a cone's detector, in its plane", "DEGREES")
    frequency: Path | None = _sar("those of each pulse, in hertz")
    antenna: Path | None = _sar("its place at each pulse, in metres")
    subapertures: int | None = _sar("recover so many looks jointly", positive=True)

    model: str | None = _model("fit this to a series of images", choices=tuple(MAPS))
    times: str | None = _model("those of the echoes, the inversions or the bins", "T,T,...")
    repetition_times: str | None = _model("t1: one, or one for each image", "T,T,...")
    b_values: str | None = _model("dti: one for each image", "B,B,...")
    directions: Path | None = _model("dti: three numbers for each image")
    bin_width: float | None = _model("lifetime: in place of times", "T", positive=True)
    response: Path | None = _model("lifetime: the instrument's, with a value for each bin")

    noise: str | None = _noise("its distribution (default: found for each image)", choices=NOISES)
    noise_std: float | None = _noise("gaussian or rician; alone, it is white", "STD", positive=True)
    gain: float | None = _noise("poisson: what one photon adds", positive=True)
    read_std: float | None = _noise("poisson: the noise in the dark", "STD")
    offset: float | None = _noise("poisson: the value in the dark")
    looks: float | None = _noise("speckle: the number of looks", positive=True)
    speckle: str | None = _noise("speckle: what the values are", choices=("intensity", "amplitude"))
    correlation: str | None = _noise("between neighbours and between channels", choices=_SWITCHES)
    outliers: str | None = _noise("leave out hot pixels and cosmic rays", choices=_SWITCHES)
    clip: str | None = _noise("values piled up at either end are limits", choices=_SWITCHES)
    black_level: float | None = _noise("where the sensor clips below", "VALUE")
    saturation: float | None = _noise("where it clips above", "VALUE")

    stack: str | None = _reading(
        "what slices are (default: what the file says, or separate)",
        choices=("channels", "separate", "volume", "series"),
    )
    frames: bool | None = _reading("each folder's files are one series")
    channels_last: bool = _reading("an array's channels are its last axis", default=False)
    channel_axis: int | None = _reading("or this axis, counted from 0; also of coils")
    ndim: int | None = _reading("how many of an array's axes are the signal", choices=(1, 2, 3))
    key: str | None = _reading("the array in a file with several, or a table's columns", "NAME")
    mask_key: str | None = _reading('likewise in the mask\'s file (default: "mask")', "NAME")
    psf_key: str | None = _reading('and in the PSF\'s (default: "psf" or "kernel")', "NAME")
    delimiter: str | None = _reading("between a table's columns (default: detected)", "CHAR")
    decimal: str | None = _reading("a table's mark (default: detected)", "MARK", choices=(".", ","))
    regions: Path | None = _results("a label image or Fiji's ROIs; regions.csv measures each")
    change: str | None = _results(
        "map how the last frame differs from the first", choices=("auto", "ratio", "difference")
    )

    def __post_init__(self) -> None:
        _check_values(self)
        if sum(option is not None for option in (self.blur, self.psf, self.lens)) > 1:
            raise ValueError("Give blur or psf or optics, not both.")
        if self.arc is not None and (self.angles is not None or not 0 < abs(self.arc) < math.inf):
            raise ValueError("arc is the degrees of a whole scan, such as 360, in place of angles.")
        if self.psf_size is not None and not self.is_blind:
            raise ValueError('psf_size is that of a kernel to be found, so psf must be "unknown".')
        if self.centered and not self.fourier and self.scan != "mri":
            raise ValueError("centered describes Fourier data, so it needs fourier too.")
        if self.channels_last and self.channel_axis is not None:
            raise ValueError("Give channels_last or channel_axis, not both.")
        if self.voxel is not None and not all(0 < length < math.inf for length in self.voxel):
            raise ValueError(f"spacing must be positive, got {self.spacing}.")
        self._check_noise()
        self._check_model()
        if self.scan is not None:
            self.check_geometry(self.scan)

    @property
    def voxel(self) -> tuple[float, ...] | None:
        """`spacing` as numbers."""
        try:
            if self.spacing is None:
                return None
            return tuple(map(float, self.spacing.split(",")))
        except ValueError:
            raise ValueError(
                f"spacing is sizes with commas, such as 0.3,0.1,0.1; got {self.spacing!r}."
            ) from None

    @property
    def lens(self) -> dict[str, float] | None:
        """`optics` as the keywords of `microscope_psf`."""
        if self.optics is None:
            return None
        with suppress(ValueError):
            if len(numbers := [float(word) for word in self.optics.split(",")]) in (3, 4):
                return dict(
                    zip(("aperture", "wavelength", "index", "pinhole"), numbers, strict=False)
                )
        raise ValueError(
            "optics is the aperture, the wavelength in µm, the index and any pinhole's radius in "
            f"µm, such as 1.4,0.52,1.515; got {self.optics!r}."
        )

    @property
    def is_blurred(self) -> bool:
        """Whether a blur is given in any way."""
        return any(option is not None for option in (self.blur, self.psf, self.optics))

    def check_geometry(self, scan: str | None) -> None:
        """Refuse the options that data of this kind would not use."""
        for setting in fields(self):
            kinds = setting.metadata["scans"]
            if kinds and scan not in kinds and getattr(self, setting.name) is not None:
                needed = " or ".join(kinds)
                raise ValueError(f"{setting.name} describes raw data, so it needs scan {needed}.")
        is_changed = self.is_blurred or self.downsample > 1
        if scan is not None and (is_changed or (self.fourier and scan != "mri")):
            raise ValueError(
                f"scan {scan} has its own operator. Leave out blur, psf, downsample and fourier."
            )

    def idle_options(self) -> list[str]:
        """A sentence for each that has no effect. Released programs may pass them."""
        needs = {"mask_key": ("mask", self.mask), "psf_key": ("psf", self.psf)}
        blurs = dict.fromkeys(("boundary", "recenter", "refine"), ("a blur", self.is_blurred))
        return [
            f"{name} has no effect without {needed}."
            for name, (needed, is_given) in (needs | blurs).items()
            if getattr(self, name) is not None and not is_given
        ]

    def _check_model(self) -> None:
        takers = {"times": ("t1", "t2", "lifetime"), "repetition_times": ("t1",)}
        takers |= dict.fromkeys(("b_values", "directions"), ("dti",))
        takers |= dict.fromkeys(("bin_width", "response"), ("lifetime",))
        for name, models in takers.items():
            if getattr(self, name) is not None and self.model not in models:
                raise ValueError(f"{name} needs model {' or '.join(models)}.")
        if self.model and self.change:
            raise ValueError("Give model or change, not both.")
        if (self.model or self.change) and self.stack not in (None, "series"):
            raise ValueError("model and change take a series of images. Leave out stack.")
        if self.model and (self.scan in ("ct", "sar") or self.is_blind):
            raise ValueError("model is for images, or for MRI's k-space, with a known blur if any.")
        if self.change and (self.scan or self.fourier or self.is_blurred or self.downsample > 1):
            raise ValueError("change compares images as they are. Reconstruct them first.")

    def _check_noise(self) -> None:
        for name, kind in NOISE_PARAMETERS.items():
            is_implied = name == "noise_std" and self.noise in (None, "rician")
            if getattr(self, name) is not None and self.noise != kind and not is_implied:
                raise ValueError(
                    f"{name} is a parameter of {kind} noise, so it needs noise {kind}."
                )
        for name in ("read_std", "offset", "black_level", "saturation"):
            value = getattr(self, name)
            is_negative = name == "read_std" and (value or 0) < 0
            if value is not None and (is_negative or not math.isfinite(value)):
                raise ValueError(f"{name} must be finite, and read_std zero or more; got {value}.")
        low = self.black_level
        high = self.saturation
        if low is not None and high is not None and low >= high:
            raise ValueError(f"black_level, {low}, must lie below saturation, {high}.")
        if self.clip == "off" and (low is not None or high is not None):
            raise ValueError(
                "black_level and saturation say where the sensor clips, but clip is off."
            )

    @property
    def files(self) -> list[Path]:
        """The files that describe the operator, or what to measure."""
        return list(self.helpers.values())

    @property
    def helpers(self) -> dict[str, Path]:
        """The same, by the names of their options."""
        paths = {name: value for name, value in vars(self).items() if isinstance(value, Path)}
        return {name: path for name, path in paths.items() if name != "psf" or not self.is_blind}

    @property
    def is_blind(self) -> bool:
        """Whether the point spread function is to be found."""
        return self.psf is not None and self.psf.name == "unknown" and not self.psf.is_file()


@dataclass(frozen=True)
class Method:
    """How every input is reconstructed."""

    prior: str = _method(
        "first differences (the default), the residual transform, differences of two orders, "
        "a pretrained network, or the best of these on held-out data",
        default="local",
        choices=("local", "residual", "mixed", "learned", "auto"),
    )
    weights: Path | None = _method("for the learned prior: v2 (default), v1, v3 or your own")
    adapt: bool | None = _method("first tune the learned prior on the inputs, and save it")
    rate: float | None = _method(
        "fix the smoothing, as the paper does; lower smooths more", positive=True
    )
    real: bool = _method("the signal is real, though the data are complex", default=False)
    nonnegative: bool | None = _method("no value is below 0 (default: for CT)", negatable=True)
    max_iter: int | None = _method("stop after so many iterations", positive=True)
    without: str | None = _method("automatic steps to leave out, by their names", "STEP[,STEP]")
    uncertainty: bool = _results("the mean alone; faster", default=True)
    level: float = _results("of lower and upper (default: %(default)s)", default=0.95)
    samples: int | None = _results("draws for std (default: a few, then smoothed)", positive=True)
    seed: int = _results("of those draws (default: %(default)s)", default=0)
    residual: bool | None = _results("also store what the mean leaves of the data")
    validate: bool | None = _results("score them on held-out data; four more solves")
    stream: str | None = _results("work in slabs, and write them so", choices=("zarr", "tiff"))
    preview: bool = _results("draw no figures", default=True)

    @property
    def shares_slices(self) -> bool:
        """Whether the slices of a CT scan are one volume, unless the user says otherwise."""
        return self.prior in ("local", "auto") and self.rate is None

    def __post_init__(self) -> None:
        _check_values(self)
        if not 0 < self.level < 1:
            raise ValueError(f"level is a probability between 0 and 1, got {self.level}.")
        if self.weights is not None and self.prior not in ("learned", "auto"):
            raise ValueError("--weights belongs to the learned prior. Add --prior learned.")
        if self.adapt and (self.prior != "learned" or self.stream):
            raise ValueError(
                "--adapt tunes the learned prior. Add --prior learned, and no --stream."
            )
        if self.rate is not None and self.prior not in ("local", "residual"):
            raise ValueError(f"The {self.prior} prior has its own hyperprior. Leave out --rate.")


def check_positive(name: str, value: float | None) -> None:
    """Refuse a number that was given and is not positive."""
    if value is not None and not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive, got {value}.")


def _check_values(settings: Acquisition | Method) -> None:
    for setting in fields(settings):
        value = getattr(settings, setting.name)
        choices = setting.metadata["choices"]
        if setting.metadata["positive"]:
            check_positive(setting.name, value)
        if choices and value not in (None, *choices):
            raise ValueError(f"{setting.name} must be one of {choices}, got {value!r}.")


def type_of(setting: Field[Any]) -> Any:
    """That of its value, when it has one."""
    return next(iter(get_args(setting.type)), setting.type)


def settings_of(arguments: Namespace) -> tuple[Acquisition, Method]:
    """Those of a command line."""
    given = vars(arguments)
    how = Acquisition(**{setting.name: given[setting.name] for setting in fields(Acquisition)})
    return how, Method(**{setting.name: given[setting.name] for setting in fields(Method)})


def as_json(settings: Acquisition | Method) -> dict[str, Any]:
    """The fields, with paths as text."""
    given = {k: v for k, v in asdict(settings).items() if v is not None or k in _FIRST}
    return {k: str(v) if isinstance(v, Path) else v for k, v in given.items()}
