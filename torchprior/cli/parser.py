"""The command line's options. It imports nothing heavy, so that `--help` answers at once."""

import argparse
import math
import re
from collections.abc import Sequence
from dataclasses import Field, fields
from pathlib import Path
from typing import Any

from torchprior import __version__
from torchprior.cli.batch.settings import Acquisition, Method, type_of

MAX_PIXELS = 2**28  # as `io.load` has it


def parse(words: Sequence[str]) -> argparse.Namespace:
    """The arguments of a command line, which keep its `words`."""
    arguments = build_parser().parse_args(words)
    arguments.words = list(words)
    return arguments


def build_parser() -> argparse.ArgumentParser:
    """That of all subcommands. Each is run by the module that `command` names."""
    parser = argparse.ArgumentParser(
        prog="torchprior", description="Recover signals and images, with uncertainty."
    )
    parser.add_argument("--version", action="version", version=f"torchprior {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")
    subparser = commands.add_parser("demo", help="recover a sample photograph and draw the result")
    subparser.add_argument(
        "--out", type=Path, default=Path("out"), metavar="DIR", help="default: out"
    )

    subparser = commands.add_parser(
        "reconstruct",
        help="reconstruct files or folders",
        description="Reconstruct images, stacks, tables and raw scans, with uncertainty. It reads "
        "TIFF, PNG, JPEG, NumPy, MATLAB, HDF5, CSV, DICOM, NIfTI, MRC, FITS, Zarr, and the raw "
        "files of many scanners, microscopes and cameras. A TOML input lists several measurements "
        "of one scene. Run the same command again to resume.",
        allow_abbrev=False,  # a later option must not make a user's abbreviation ambiguous
    )
    subparser.add_argument(
        "--out", required=True, type=Path, metavar="DIR", help="where results go"
    )
    _add_options(subparser)
    subparser = commands.add_parser(
        "inspect",
        help="say what is understood of files, without solving",
        description="Print the axes, units, geometry and noise of each input, as reconstruct would "
        "take them with the same options.",
        allow_abbrev=False,
    )
    subparser.set_defaults(options=_add_options(subparser))

    subparser = commands.add_parser(
        "train",
        help="train or fine-tune the learned prior on clean images",
        description="Train the network of the prior v3 on clean images, behind simulated operators "
        "and noise. It runs under torchrun too. Run the same command again to resume. For "
        "measurements without a truth, use reconstruct --adapt.",
        allow_abbrev=False,
    )
    add = subparser.add_argument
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

    subparser = commands.add_parser("repeat", help="run a report's command again, and compare")
    subparser.add_argument("report", type=Path, metavar="REPORT", help="the report.json of a run")
    subparser.add_argument("--out", type=Path, metavar="DIR", help="keep the new results here")
    subparser.add_argument("--device", help="in place of that of the command")

    subparser = commands.add_parser("check", help="try the package on a device, and print a table")
    subparser.add_argument("--device", help="such as cpu, cuda or cuda:1 (default: a GPU, if any)")
    return parser


def _add_options(parser: argparse.ArgumentParser) -> list[argparse.Action]:
    """Those that say what the inputs are, and how to reconstruct them."""
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help="files or folders")
    settings = [*fields(Acquisition), *fields(Method)]
    titles = dict.fromkeys(setting.metadata["group"] for setting in settings)
    groups = {title: parser.add_argument_group(title) for title in titles}
    actions = [_add_setting(groups[setting.metadata["group"]], setting) for setting in settings]
    add = parser.add_argument_group("running").add_argument
    return [
        *actions,
        add("--device", help="such as cpu or cuda:1 (default: CUDA if there is one)"),
        add("--max-memory", type=_bytes, metavar="GB", help="a process's; large inputs are tiled"),
        add("--max-pixels", type=int, default=MAX_PIXELS, metavar="N", help="default: %(default)s"),
        add("--batch-size", type=int, metavar="N", help="items solved at once (default: by size)"),
    ]


def _add_setting(group: Any, setting: Field[Any]) -> argparse.Action:
    kind = type_of(setting)
    about = setting.metadata
    flag = setting.name.replace("_", "-")
    keywords = {"dest": setting.name, "default": setting.default, "help": about["help"]}
    if kind is not bool:
        usual = None
        if not about["choices"]:
            usual = {int: "N", Path: "FILE"}.get(kind)
        keywords |= {
            "type": kind,
            "choices": about["choices"],
            "metavar": about["metavar"] or usual,
        }
    elif setting.default:
        flag = f"no-{flag}"
        keywords["action"] = "store_false"
    else:
        if about["negatable"]:
            keywords["action"] = argparse.BooleanOptionalAction
        else:
            keywords["action"] = "store_true"
    return group.add_argument(f"--{flag}", **keywords)


def _bytes(text: str) -> float:
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([MGT])i?B?)?\s*", text, re.IGNORECASE)
    if match is None or not 0 < float(match[1]) < (math.inf if match[2] else 1e5):
        raise argparse.ArgumentTypeError(f"give gigabytes, such as 4 or 2500M; got {text!r}.")
    return float(match[1]) * {"M": 1e6, "G": 1e9, "T": 1e12}[(match[2] or "G").upper()]
