"""What a report says of how it was made: its command, its software, and a paragraph of methods."""

import os
import platform
from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import torch

from torchprior import __version__
from torchprior.cli.batch.noise import in_words
from torchprior.cli.batch.results import Record
from torchprior.cli.batch.settings import Acquisition, Method

_PRIORS = {
    "local": "a sparse prior on first differences",
    "residual": "a sparse prior on the residual transform",
    "mixed": "a sparse prior on first and third differences",
    "learned": "a pretrained network as the prior",
    "auto": "the prior that best predicted held-out data",
}
# What each automatic step does, and the source of its method if it has one.
_STEPS = {
    "speckle": "complex images were taken as single-look speckle",
    "masks": "the mask was read as booleans",
    "fill_values": "fill values were left out",
    "unit_faults": "offsets, gains or shifts of single rows, lines or views were removed",
    "unit_noise": "rows, lines or frames were given noise levels of their own",
    "spikes": "spikes were left out",
    "center": "the rotation centre was estimated",
    "detector": "stripes, flicker and beam hardening were corrected",
    "tilt": "the detector's tilt was estimated",
    "sense": "the direction of rotation was reversed",
    "field": "the grid was enlarged to hold the object (Hsieh et al., 2004)",
    "delays": "gradient delays were corrected",
    "focus": "phase errors of the pulses were corrected",
    "kernel_background": "a dark level was subtracted from the point spread function",
    "kernel_width": "the width of the point spread function was fitted (Whittle, 1953)",
    "shifts": "the frames were registered",
    "crop": "the scene outside the frame was solved for too",
    "bands": "the bands were reduced to a few components (Bioucas-Dias and Nascimento, 2008)",
    "padding": "constant borders were left out of the estimates",
    "mosaic": "the noise was estimated for each site of the colour filter",
    "distribution": "the noise's distribution was chosen from the data",
    "clipping": "clipped values were taken as bounds",
    "outliers": "outliers were left out",
    "correlation": "correlated noise was allowed for",
    "channel_correlation": "noise that the channels share was whitened",
    "frame_correlation": "noise that the frames share was allowed for",
    "average": "the frames were averaged",
    "stabilize": "the variance was stabilised (for photons, Mäkitalo and Foi, 2011)",
    "decorrelate": "the channels were decorrelated",
    "covariance": "a local covariance of the channels was learned",
    "slopes": "first differences were added to the prior",
    "trajectory": "the strongest samples were given less weight",
    "model_error": "the noise level was matched to the misfit",
    "sources": "compact sources were given a prior of their own (Gorodnitsky and Rao, 1997)",
    "changes": "features of single channels were restored from the residual",
}


def about_run(arguments: Sequence[str], out: Path, device: torch.device) -> Record:
    """The `arguments` of the command, where it ran as seen from `out`, and on what."""
    folder = str(Path.cwd())
    with suppress(ValueError):  # on another Windows drive
        folder = os.path.relpath(Path.cwd(), out.resolve())
    if device.type == "cuda":
        name = torch.cuda.get_device_name(device)
    else:
        name = platform.machine()
    versions = {package: version(package) for package in ("torch", "numpy", "scipy")}
    return {
        "command": ["torchprior", *arguments],
        "directory": folder,
        "versions": {"torchprior": __version__, "python": platform.python_version(), **versions},
        "device": f"{device} ({name})",
    }


def methods(how: Acquisition, method: Method, entries: Sequence[Record]) -> str:
    """A paragraph for a paper, which names each correction that acted."""
    done = [entry for entry in entries if "noise" in entry]
    if not done:
        return ""
    hyperprior = "Its strength was set by the evidence (MacKay, 1992)."
    if method.rate is not None:
        hyperprior = f"Its gamma hyperprior had the rate {method.rate:g}."
    noise = in_words([item for entry in done for item in entry["noise"]])
    sentences = [
        f"The data were reconstructed with torchprior {__version__}, by hierarchical sparse "
        f"Bayesian learning (Xiao and Gelb, arXiv:2510.20136), with {_PRIORS[method.prior]}.",
    ]
    if method.prior != "learned":
        sentences.append(hyperprior)
    if how.model:
        sentences.append(f"Maps were fitted through the model {how.model} by Gauss-Newton steps.")
    sentences.append(f"The likelihood was that of {noise}; what was not given of it was estimated.")
    counts = {name: sum(name in entry.get("steps", ()) for entry in done) for name in _STEPS}
    acted = [
        _STEPS[name] + f" (in {count} of {len(done)} inputs)" * (count < len(done))
        for name, count in counts.items()
        if count
    ]
    sentences.append(
        f"These corrections acted: {'; '.join(acted)}." if acted else "No correction acted."
    )
    if method.uncertainty:
        sentences.append(
            f"Intervals are pointwise, at {100 * method.level:g} %, from the posterior given the "
            "prior's weights (Papandreou and Yuille, 2010), as calibrated on simulations."
        )
    if how.regions is not None:
        sentences.append("Means of regions were debiased (Zhang and Zhang, 2014).")
    if how.change is not None:
        sentences.append("Changes were thresholded by Otsu's method (1979).")
    return " ".join(sentences)
