"""The raw MRI format of the ISMRM: an HDF5 table of readouts, with a header in XML."""

from xml.etree import ElementTree

import h5py
import numpy as np

from torchprior.io.content import Content, Request
from torchprior.io.readouts import COUNTERS, Encoding, Readout, assemble

# The standard counts its flags from 1.
_CALIBRATION, _REVERSED, _PHASE_CORRECTION = 1 << 19, 1 << 21, 1 << 23
_NO_IMAGE = sum(1 << (flag - 1) for flag in (19, 23, 26, 27, 28, 29, 30, 31))
_COMPRESSED = sum(1 << (flag - 1) for flag in (53, 54, 55, 56))
_RAMP = ("rampUpTime", "flatTopTime", "rampDownTime", "acqDelayTime")


def is_raw(dataset: h5py.Dataset) -> bool:
    """Whether this is such a table."""
    return set(dataset.dtype.names or ()) == {"head", "traj", "data"}


def read(found: dict[str, h5py.Dataset], name: str, request: Request) -> Content:
    """Read the first encoding as `(..., coils, [z,] y, x)`, or `(..., coils, shots, samples)`."""
    header = found.get(name.removesuffix("data") + "xml")
    if header is None:
        raise ValueError("its ISMRMRD header, the dataset xml, is missing.")
    encoding = encoding_of(np.ravel(header[()])[0])
    request.check_size((*found[name].shape, 100))  # that of the heads
    heads = found[name].fields("head")[()]
    request.check_size(
        (int((heads["number_of_samples"].astype(int) * heads["active_channels"]).sum()),)
    )
    if (heads["flags"] & np.uint64(_COMPRESSED)).any():
        raise ValueError("its readouts are compressed (ACQ_COMPRESSION). Save them plain.")
    is_used = heads["flags"] & np.uint64(_NO_IMAGE) == 0
    spaces = heads["encoding_space_ref"]
    if others := int((is_used & (spaces > 0)).sum()):
        encoding.notes += (f"only its first encoding was read; {others} readouts are of others.",)
    rows = found[name][()][is_used & (spaces == 0)]
    return assemble([_readout(row) for row in rows], encoding, request)


def _readout(row: np.void) -> Readout:
    head = row["head"]
    values = row["data"].view(np.complex64).reshape(head["active_channels"], -1)
    flags = int(head["flags"])
    index = head["idx"]
    first = int(head["discard_pre"])
    kept = slice(first, values.shape[1] - int(head["discard_post"]))
    role = "calibration" if flags & _CALIBRATION else "image"
    return Readout(
        values[:, kept],
        int(head["center_sample"]) - first if head["center_sample"] else None,
        (int(index["kspace_encode_step_2"]), int(index["kspace_encode_step_1"])),
        tuple(int(index[field_name]) for field_name in COUNTERS),
        "navigator" if flags & _PHASE_CORRECTION else role,
        bool(flags & _REVERSED),
        float(head["position"] @ head["slice_dir"]),
        row["traj"].reshape(values.shape[1], -1)[kept] if head["trajectory_dimensions"] else None,
    )


def encoding_of(text: bytes) -> Encoding:
    """What a header says of its first encoding."""
    first = ElementTree.fromstring(text).find("{*}encoding")
    if first is None:
        raise ValueError("its ISMRMRD header describes no encoding.")

    def setting(*path: str) -> str:
        return (first.findtext("/".join(f"{{*}}{tag}" for tag in path)) or "").strip().lower()

    def triple(space: str, part: str) -> list[float]:
        return [
            float(setting(space, part, k) or setting("encodedSpace", part, k) or 0) for k in "zyx"
        ]

    spaces = ("encodedSpace", "reconSpace")
    encoded, shown = (
        tuple(max(1, int(n)) for n in triple(space, "matrixSize")) for space in spaces
    )
    field, narrow = (triple(space, "fieldOfView_mm") for space in spaces)
    if float(setting("parallelImaging", "multiband", "multiband_factor") or 1) > 1:
        raise ValueError("it excites several slices at once (multiband), which is not modelled.")
    centres = [setting("encodingLimits", f"kspace_encoding_step_{k}", "center") for k in (2, 1)]
    parameters = {
        parameter.findtext("{*}name"): parameter.findtext("{*}value") or ""
        for parameter in first.findall("{*}trajectoryDescription/*")
    }
    ramp = None
    if {*_RAMP, "numSamples", "dwellTime"} <= set(parameters):
        duration = float(parameters["numSamples"]) * float(parameters["dwellTime"])
        ramp = (*(float(parameters[field_name]) for field_name in _RAMP), duration)
    return Encoding(
        setting("trajectory"),
        encoded,
        shown,
        (int(centres[0] or 0), int(centres[1] or 0)),
        tuple(field),
        max(1, field[2] / narrow[2]) if narrow[2] > 0 else 1,
        setting("parallelImaging", "calibrationMode") in ("separate", "external"),
        ramp,
        text,
    )
