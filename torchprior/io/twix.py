"""Siemens' raw MRI files, `.dat`, through twixtools."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from torchprior.io.content import Content, Request, library
from torchprior.io.readouts import Encoding, Readout, assemble

_TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral", 8: "blade"}
_SEPARATE, _TRAPEZOID, _THREE_D = 4, 2, 4  # values of ucRefScanMode, alRegridMode and ucDimension
_RAMP = ("alRegridRampupTime", "alRegridFlattopTime", "alRegridRampdownTime")


def is_twix(path: Path) -> bool:
    """By the name of its first block of settings, which follows any table of its scans."""
    try:
        with path.open("rb") as file:
            return re.search(rb"\0\0\0Config\0", file.read(2**14)) is not None
    except OSError:
        return False


def read(path: Path, request: Request) -> Content:
    """Read the last scan, as ISMRMRD is read. Earlier ones are the scanner's adjustments."""
    twixtools = library("twixtools", "twixtools", "siemens", "a Siemens raw file")
    request.check_size([path.stat().st_size // 8])
    try:
        (scan,) = twixtools.read_twix(
            str(path), include_scans=-1, parse_pmu=False, parse_geometry=False, verbose=False
        )
        settings = scan["hdr"]["MeasYaps"]
        space = settings["sKSpace"]
        first = settings["sSliceArray"]["asSlice"][0]
    except Exception as error:
        raise ValueError(
            f"it is a Siemens raw file, but damaged or cut short ({error!r})."
        ) from error
    normal = [
        first.get("sNormal", {}).get(f"d{direction}", 0) for direction in ("Sag", "Cor", "Tra")
    ]
    blocks = [(mdb, role) for mdb in scan["mdb"] if (role := _role(mdb))]
    images = [mdb.mdh for mdb, role in blocks if role == "image"]
    if not images:
        raise ValueError("it is a Siemens raw file with no readout of an image.")
    if settings.get("sSliceAcceleration", {}).get("lMultiBandFactor", 1) > 1:
        raise ValueError("it excites several slices at once (multiband), which is not modelled.")
    if any(getattr(image.Counter, f"Id{k}") for image in images for k in "abcde"):
        raise ValueError("it counts with Ida to Ide, whose meaning only its sequence knows.")
    if any(mdb.is_flag_set("RAWDATACORRECTION") for mdb, _ in blocks):
        raise ValueError("its readouts ask for RAWDATACORRECTION. Convert it to ISMRMRD first.")

    others = scan["hdr"].get("Meas", {})
    mode = np.ravel(others.get("alRegridMode") or 1)[0]
    ramp = None
    if mode == _TRAPEZOID:
        names = (*_RAMP, "alRegridDelaySamplesTime", "aflRegridADCDuration")
        ramp = tuple(float(np.ravel(others[name])[0]) for name in names)
    elif mode > 1:
        raise ValueError(f"its alRegridMode is {mode}, and only trapezoids are resampled.")
    oversampling = float(others.get("flReadoutOSFactor") or 2)
    side = int(space["lBaseResolution"])
    depth = 1
    if space.get("ucDimension") == _THREE_D:
        depth = int(space["lPartitions"])
    kind = _TRAJECTORIES.get(space.get("ucTrajectory", 1), "unknown")
    lines = space["lPhaseEncodingLines"]
    wider = [
        1
        + float(
            space.get(f"d{k.title()}OversamplingForDialog") or others.get(f"{k}Oversampling") or 0
        )
        for k in ("slice", "phase")
    ]
    encoding = Encoding(
        kind,
        (depth, int(lines), round(oversampling * side)),
        (depth, int(lines) if kind == "cartesian" else side, side),
        (int(images[0].CenterPar) * (depth > 1), int(images[0].CenterLin)),
        (
            first.get("dThickness", 0) * wider[0],
            first.get("dPhaseFOV", 0) * wider[1],
            first.get("dReadoutFOV", 0) * oversampling,
        ),
        oversampling,
        settings.get("sPat", {}).get("ucRefScanMode") == _SEPARATE,
        ramp,
    )
    readouts = [_readout(*block, normal) for block in blocks]
    if "pulseq" in str(settings.get("tSequenceFileName")).lower():
        encoding.notes = _check_pulseq(readouts)
    return assemble(readouts, encoding, request)


def _check_pulseq(readouts: list[Readout]) -> tuple[str, ...]:
    """A sequence without labels only counts its readouts. They may still be the lines in order."""
    if [readout.line[1] for readout in readouts] != list(range(len(readouts))):
        return ()
    cause = "it is from Pulseq, and only its .seq file knows the order of its readouts."
    if not 1 < len(readouts) <= readouts[0].values.shape[1]:
        raise ValueError(f"{cause} Sort them with pypulseq, or give the sequence labels.")
    return (f"{cause} They were taken for one image's lines, from first to last.",)


def _role(block: Any) -> str | None:
    if block.is_flag_set("PHASCOR"):
        return "navigator"
    if block.is_image_scan():
        return "image"
    is_other = any(
        block.is_flag_set(field_name)
        for field_name in ("NOISEADJSCAN", "REFPHASESTABSCAN", "PHASESTABSCAN")
    )
    if block.is_flag_set("PATREFSCAN") and not is_other:
        return "calibration"
    return None


def _readout(block: Any, role: str, normal: list[float]) -> Readout:
    head = block.mdh
    values = block.data
    index = head.Counter
    place = head.SliceData.SlicePos
    first = int(head.CutOff.Pre)
    return Readout(
        values[:, first : values.shape[1] - int(head.CutOff.Post)],
        int(head.CenterCol) - first,
        (int(index.Par), int(index.Lin)),
        (int(index.Set), int(index.Rep), int(index.Phs), int(index.Eco), int(index.Sli)),
        role,
        block.is_flag_set("REFLECT"),
        float(np.dot([place.Sag, place.Cor, place.Tra], normal)),
    )
