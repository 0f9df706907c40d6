"""MRC maps and image stacks, through mrcfile."""

import shutil
import tempfile
from pathlib import Path
from typing import BinaryIO

import numpy as np

from torchprior.io.content import Content, Request, floating, library, refinement

_IMOD = 1146047817  # its stamp, which its flags follow
_KEPT = [
    "cella",
    "cellb",
    "mapc",
    "mapr",
    "maps",
    "origin",
    "ispg",
    "exttyp",
    "extra1",
    "extra2",
    "nlabl",
    "label",
]


def read(path: Path, request: Request) -> Content:
    """Read `(sections, rows, columns)`."""
    mrcfile = library("mrcfile", "mrcfile", "mrc")
    # Many programs leave the identifier or the machine stamp out, and mrcfile then warns.
    with mrcfile.open(path, header_only=True, permissive=True) as file:
        request.check_size([file.header[name] for name in ("nz", "ny", "nx")])
    with mrcfile.open(path, permissive=True) as file:
        if file.data is None:
            raise ValueError("it is cut short, or its mode is not one of MRC2014's.")
        stored = file.data
        notes = []
        if stored.dtype == np.int8 and stored.min() < 0:
            stamp, flags = np.frombuffer(file.header.tobytes(), file.header.nx.dtype, 2, 152)
            if stamp == _IMOD and not flags & 1:
                stored = stored.view(np.uint8)
            elif stamp != _IMOD and file.header.nversion < 20140:
                notes.append(
                    "it does not say whether its bytes are signed, and they were taken so."
                )
        values = floating(stored).copy()
        header = file.header.copy()
        extension = file.extended_header
        is_volume = values.ndim > 2 and not file.is_image_stack() and values.shape[-3] > 1
    is_volume = is_volume and ".mrcs" not in [ending.lower() for ending in path.suffixes]
    order = [int(header[name]) - 1 for name in ("mapc", "mapr", "maps")]
    if sorted(order) != ([0, 1, 2]):
        order = [0, 1, 2]
    sizes = [
        float(header.cella["xyz"[axis]]) / max(1, int(header["m" + "xyz"[axis]])) for axis in order
    ]

    def write(output: BinaryIO, new: np.ndarray) -> None:
        finer = [*refinement(values.shape, new.shape)[::-1], 1]
        with tempfile.TemporaryDirectory() as folder:  # mrcfile writes only to a path
            zipped = "gzip" if path.suffix.lower() == ".gz" else None
            with mrcfile.new(Path(folder, "new.mrc"), compression=zipped) as result:
                result.set_data(new.astype(np.complex64 if new.dtype.kind == "c" else np.float32))
                if extension is not None and extension.size:
                    result.set_extended_header(extension.copy())
                for name in _KEPT:
                    result.header[name] = header[name]
                for start, axis, factor in zip("xyz", order, finer, strict=False):
                    result.header[f"n{start}start"] = round(int(header[f"n{start}start"]) * factor)
                    result.header["m" + "xyz"[axis]] = round(
                        int(header["m" + "xyz"[axis]]) * factor
                    )
            with Path(folder, "new.mrc").open("rb") as written:
                shutil.copyfileobj(written, output)

    spacing = None
    if is_volume and min(sizes) > 0:
        spacing = tuple(sizes[::-1])
    ndim = 3 if is_volume else 2
    return Content(values, "array", write, notes, ndim=ndim, spacing=spacing, unit="Å")
