"""What the panel offers, and the options of the command that each choice stands for."""

import shlex
from typing import NamedTuple


class Instrument(NamedTuple):
    """Its `flags`, a `hint` at the value of the last one, and what a trial needs of the data."""

    flags: tuple[str, ...] = ()
    hint: str = ""
    is_raw: bool = False  # a part of raw data is no part of the image
    is_series: bool = False


INSTRUMENTS = {
    "Noise alone": Instrument(),
    "Gaussian blur": Instrument(("--blur",), "its standard deviation, in pixels"),
    "Measured blur": Instrument(("--psf",), "the file of its point spread function"),
    "Microscope": Instrument(("--optics",), "aperture,wavelength in µm,index"),
    "Unknown blur": Instrument(("--psf", "unknown")),
    "CT scan": Instrument(("--scan", "ct"), is_raw=True),
    "MRI scan": Instrument(("--scan", "mri"), is_raw=True),
    "SAR scan": Instrument(("--scan", "sar"), is_raw=True),
    "T2 map": Instrument(("--model", "t2", "--times"), "the echo times, with commas", False, True),
    "T1 map": Instrument(("--model", "t1", "--times"), "the inversion times", False, True),
    "Lifetime map": Instrument(
        ("--model", "lifetime", "--bin-width"), "a bin's width", False, True
    ),
}
PRIORS = {
    "Default": (),
    "Quick network (v2)": ("--prior", "learned", "--weights", "v2"),
    "Deep network (v3)": ("--prior", "learned", "--weights", "v3"),
}
STACKS = {
    "As the file says": (),
    "Separate images": ("--stack", "separate"),
    "Channels": ("--stack", "channels"),
    "A volume": ("--stack", "volume"),
    "A film": ("--stack", "series"),
}


class Choice(NamedTuple):
    """Keys of the three tables, the instrument's `value`, and `more` options as they were typed."""

    instrument: str
    value: str
    prior: str
    stack: str
    more: str

    @property
    def needs_depth(self) -> bool:
        """Whether a trial needs every plane of a stack, and not only the visible one."""
        is_joint = STACKS[self.stack][1:] not in ((), ("separate",))
        return is_joint or INSTRUMENTS[self.instrument].is_series

    def options(self) -> list[str]:
        """Those of `torchprior reconstruct`."""
        instrument = INSTRUMENTS[self.instrument]
        flags = list(instrument.flags)
        if instrument.hint and self.value.strip():
            flags[-1] += f"={self.value.strip()}"
        elif instrument.is_series:  # the file may state it
            flags.pop()
        elif instrument.hint:
            raise ValueError(f"{self.instrument} needs a value: {instrument.hint}.")
        return [*flags, *PRIORS[self.prior], *STACKS[self.stack], *shlex.split(self.more)]

    def command(self, path: str) -> str:
        """The line for a terminal that reconstructs `path`, a file or a folder."""
        return shlex.join(["torchprior", "reconstruct", path, *self.options(), "--out", "results"])
