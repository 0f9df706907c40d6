"""Everything that decides a result, from the command line and from TOML files."""

import math
import tomllib
from contextlib import suppress
from dataclasses import asdict, dataclass, fields, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from torchprior.cli.parser import BOUNDARIES, NOISES, SCANS, SPECKLES, STACKS, SWITCHES
from torchprior.io.cells import decode

# Each parameter of the noise, and the kind that has it.
_PARAMETERS = {
    "noise_std": "gaussian",
    **dict.fromkeys(("gain", "read_std", "offset"), "poisson"),
    **dict.fromkeys(("looks", "speckle"), "speckle"),
}
# Options that results of version 0.1 do not record. Unless given they stay out of the record, so
# that those results still count as done.
_GEOMETRY = {
    "mri": ("trajectory", "maps", "spokes_per_frame"),
    "ct": (
        "angles",
        "degrees",
        "flat",
        "dark",
        "rotation_center",
        "source_origin",
        "source_detector",
        "bin_size",
        "arc",
        "center_row",
        "tilt",
    ),
    "sar": ("frequency", "antenna", "subapertures"),
}
HELPERS = (
    "psf",
    "mask",
    "trajectory",
    "angles",
    "flat",
    "dark",
    "frequency",
    "antenna",
    "regions",
    "maps",
)
_LATER = {
    *(name for names in _GEOMETRY.values() for name in names),
    *("scan", "size", "pixel_size", "spacing", "channel_axis", "mask_key", "psf_key"),
    *(
        "nonnegative",
        "validate",
        "recenter",
        "refine",
        "regions",
        "frames",
        "psf_size",
        "stream",
        "optics",
    ),
    *("noise", "correlation", "outliers", "clip", "black_level", "saturation", *_PARAMETERS),
} - {"noise_std"}


@dataclass(frozen=True)
class Acquisition:
    """How one file was measured, and how to read it. Each field is an option and a TOML key."""

    blur: float | None = None
    psf: Path | None = None
    boundary: str | None = None
    downsample: int = 1
    mask: Path | None = None
    fourier: bool = False
    centered: bool = False
    noise_std: float | None = None
    stack: str | None = None
    channels_last: bool = False
    ndim: int | None = None
    key: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    recenter: bool | None = None
    refine: bool | None = None
    noise: str | None = None
    gain: float | None = None
    read_std: float | None = None
    offset: float | None = None
    looks: float | None = None
    speckle: str | None = None
    correlation: str | None = None
    outliers: str | None = None
    clip: str | None = None
    black_level: float | None = None
    saturation: float | None = None
    channel_axis: int | None = None
    mask_key: str | None = None
    psf_key: str | None = None
    spacing: str | None = None
    scan: str | None = None
    size: int | None = None
    pixel_size: float | None = None
    trajectory: Path | None = None
    angles: Path | None = None
    degrees: bool | None = None
    flat: Path | None = None
    dark: Path | None = None
    rotation_center: float | None = None
    source_origin: float | None = None
    source_detector: float | None = None
    bin_size: float | None = None
    frequency: Path | None = None
    antenna: Path | None = None
    subapertures: int | None = None
    regions: Path | None = None
    frames: bool | None = None
    psf_size: int | None = None
    maps: Path | None = None
    spokes_per_frame: int | None = None
    arc: float | None = None
    center_row: float | None = None
    tilt: float | None = None
    optics: str | None = None

    def __post_init__(self) -> None:
        for name in (
            "blur",
            "downsample",
            "noise_std",
            "gain",
            "looks",
            "size",
            "pixel_size",
            "source_origin",
            "source_detector",
            "bin_size",
            "subapertures",
            "spokes_per_frame",
            "psf_size",
        ):
            check_positive(name, getattr(self, name))
        choices = {
            "boundary": BOUNDARIES,
            "stack": STACKS,
            "ndim": (1, 2, 3),
            "decimal": (".", ","),
            "noise": NOISES,
            "scan": SCANS,
            "speckle": SPECKLES,
            **dict.fromkeys(("correlation", "outliers", "clip"), SWITCHES),
        }
        for name, allowed in choices.items():
            if getattr(self, name) not in (None, *allowed):
                raise ValueError(f"{name} must be one of {allowed}, got {getattr(self, name)!r}.")
        if sum(each is not None for each in (self.blur, self.psf, self.lens)) > 1:
            raise ValueError("Give blur or psf or optics, not both.")
        if self.arc is not None and (self.angles is not None or not 0 < abs(self.arc) < math.inf):
            raise ValueError("arc is the degrees of a whole scan, such as 360, in place of angles.")
        if self.psf_size is not None and not self.is_blind:
            raise ValueError('psf_size is that of a kernel to be found, so psf must be "unknown".')
        if self.centered and not self.fourier and self.scan != "mri":
            raise ValueError("centered describes Fourier data, so it needs fourier too.")
        if self.channels_last and self.channel_axis is not None:
            raise ValueError("Give channels_last or channel_axis, not both.")
        if self.voxel is not None and not all(0 < each < math.inf for each in self.voxel):
            raise ValueError(f"spacing must be positive, got {self.spacing}.")
        self._check_noise()
        if self.scan is not None:
            self.check_geometry(self.scan)

    @property
    def voxel(self) -> tuple[float, ...] | None:
        """`spacing` as numbers."""
        try:
            return None if self.spacing is None else tuple(map(float, self.spacing.split(",")))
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
            if len(numbers := [float(each) for each in self.optics.split(",")]) in (3, 4):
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
        return any(each is not None for each in (self.blur, self.psf, self.optics))

    def check_geometry(self, scan: str | None) -> None:
        """Refuse the options that data of this kind would not use."""
        needs = {name: kind for kind, names in _GEOMETRY.items() for name in names if kind != scan}
        needs |= dict.fromkeys(("size", "pixel_size"), " or ".join(SCANS)) if scan is None else {}
        for name, kind in needs.items():
            if getattr(self, name) is not None:
                raise ValueError(f"{name} describes raw data, so it needs scan {kind}.")
        is_changed = self.is_blurred or self.downsample > 1
        if scan is not None and (is_changed or (self.fourier and scan != "mri")):
            raise ValueError(
                f"scan {scan} has its own operator. Leave out blur, psf, downsample and fourier."
            )

    def _check_noise(self) -> None:
        for name, kind in _PARAMETERS.items():
            is_implied = name == "noise_std" and self.noise is None
            if getattr(self, name) is not None and self.noise != kind and not is_implied:
                raise ValueError(
                    f"{name} is a parameter of {kind} noise, so it needs noise {kind}."
                )
        for name in ("read_std", "offset", "black_level", "saturation"):
            value = getattr(self, name)
            is_negative = name == "read_std" and (value or 0) < 0
            if value is not None and (is_negative or not math.isfinite(value)):
                raise ValueError(f"{name} must be finite, and read_std zero or more; got {value}.")
        low, high = self.black_level, self.saturation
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
        names = [name for name in HELPERS if name != "psf" or not self.is_blind]
        return {name: path for name in names if (path := getattr(self, name)) is not None}

    @property
    def is_blind(self) -> bool:
        """Whether the point spread function is to be found."""
        return self.psf is not None and self.psf.name == "unknown" and not self.psf.is_file()


@dataclass(frozen=True)
class Method:
    """How every input is reconstructed."""

    prior: str
    weights: Path | None
    rate: float | None
    real: bool
    max_iter: int | None
    uncertainty: bool
    level: float
    samples: int | None
    seed: int
    preview: bool
    nonnegative: bool | None = None
    validate: bool | None = None
    stream: str | None = None

    @property
    def shares_slices(self) -> bool:
        """Whether the slices of a CT scan are one volume, unless the user says otherwise."""
        return self.prior in ("local", "auto") and self.rate is None

    def __post_init__(self) -> None:
        for name in ("rate", "max_iter", "samples"):
            check_positive(name, getattr(self, name))
        if not 0 < self.level < 1:
            raise ValueError(f"level is a probability between 0 and 1, got {self.level}.")
        if self.weights is not None and self.prior not in ("learned", "auto"):
            raise ValueError("--weights belongs to the learned prior. Add --prior learned.")
        if self.rate is not None and self.prior not in ("local", "residual"):
            raise ValueError(f"The {self.prior} prior has its own hyperprior. Leave out --rate.")


@dataclass(frozen=True)
class Scene:
    """The measurements behind one result."""

    measurements: tuple[tuple[Path, Acquisition], ...]
    fused: bool = False

    @property
    def files(self) -> list[Path]:
        """Every file that the result depends on."""
        return [each for path, how in self.measurements for each in (path, *how.files)]


def check_positive(name: str, value: float | None) -> None:
    """Refuse a number that was given and is not positive."""
    if value is not None and not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive, got {value}.")


def as_json(settings: Acquisition | Method) -> dict[str, Any]:
    """The fields, with paths as text."""
    given = {k: v for k, v in asdict(settings).items() if v is not None or k not in _LATER}
    return {k: str(v) if isinstance(v, Path) else v for k, v in given.items()}


def read_scene(path: Path, defaults: Acquisition) -> Scene:
    """The scene of an input: one measurement, or those that a TOML file lists."""
    if path.suffix.lower() != ".toml":
        return Scene(((path, defaults),))
    try:
        text = decode(path.read_bytes())[0].replace("\r\n", "\n").replace("\r", "\n")
        document = tomllib.loads(text)
        _check_keys(document, ["mode", "measurement"])
        mode, tables = document.get("mode", "joint"), document.get("measurement")
        if mode not in ("joint", "fused"):
            raise ValueError(f'mode must be "joint" or "fused", got {mode!r}.')
        if not isinstance(tables, list) or not tables or not all(type(t) is dict for t in tables):
            raise ValueError("it needs a [[measurement]] table for each measurement.")
        return Scene(tuple(_measurement(t, path.parent, defaults) for t in tables), mode == "fused")
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _check_keys(table: dict[str, Any], known: list[str]) -> None:
    for key in table:
        if key not in known:
            near = get_close_matches(key.lower(), known, 1) or known
            raise ValueError(f"unknown key {key!r}. Did you mean {' or '.join(near)}?")


def _measurement(
    table: dict[str, Any], folder: Path, defaults: Acquisition
) -> tuple[Path, Acquisition]:
    types: dict[str, Any] = {"file": Path} | {f.name: f.type for f in fields(Acquisition)}
    _check_keys(table, list(types))
    values = {}
    for key, value in table.items():
        if key == "noise" and type(value) in (int, float):
            raise ValueError(f"noise is one of {NOISES}, not a number. Did you mean noise_std?")
        if key in ("correlation", "outliers", "clip") and isinstance(value, bool):
            value = "on" if value else "off"
        if key in ("spacing", "optics") and isinstance(value, list):
            value = ",".join(map(str, value))
        if isinstance(value, str) and issubclass(Path, types[key]):
            value = folder / value
        elif type(value) is int and issubclass(float, types[key]):
            value = float(value)
        is_switch = types[key] in (bool, bool | None)
        if not isinstance(value, types[key]) or isinstance(value, bool) != is_switch:
            own = next(t for t in (bool, int, float, str, Path) if issubclass(t, types[key]))
            wanted = {bool: "true or false", int: "a whole number", float: "a number"}
            raise ValueError(f"{key} must be {wanted.get(own, 'text in quotes')}, got {value!r}.")
        values[key] = value
    if "file" not in values:
        raise ValueError("each [[measurement]] needs a file.")
    path = values.pop("file")
    kind = values.get("noise", "gaussian" if "noise_std" in values else None)
    if kind is not None and kind != (defaults.noise or "gaussian"):
        # This measurement has other noise than the command line describes.
        values = {"noise": None} | dict.fromkeys(_PARAMETERS) | values
    return path, replace(defaults, **values)
