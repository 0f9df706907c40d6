"""`torchprior repeat`: run the command of a report again, and say whether the results agree."""

import argparse
import json
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np

from torchprior.cli import reconstruct
from torchprior.cli.batch.results import Record, read_record, read_report
from torchprior.cli.parser import parse
from torchprior.cli.say import say

_OF_THE_ERROR, _OF_THE_SCATTER = 0.1, 3e-3  # how far two results may differ, as a root mean square


def run(arguments: argparse.Namespace) -> int:
    """The status is 1 if any result differs."""
    report = _read(arguments.report)
    old = arguments.report.resolve().parent
    folder = old / report["directory"]
    if not folder.is_dir():
        raise ValueError(f"{arguments.report} was made in {folder}, which is no longer there.")
    again = parse(report["command"][1:])
    again.device = arguments.device or again.device
    with tempfile.TemporaryDirectory() as scratch:
        again.out = (arguments.out or Path(scratch)).resolve()
        if again.out == old:
            raise ValueError("--out must be another folder than that of the report.")
        again.earlier_out = old
        with chdir(folder):
            reconstruct.run(again)
        new = {entry["input"]: entry for entry in read_report(again.out)}
        verdicts = {
            entry["input"]: _difference(old / entry["result"], again.out, new.get(entry["input"]))
            for entry in report["inputs"]
            if "result" in entry
        }
    for name, difference in verdicts.items():
        say(f"{name}: {f'differs: {difference}' if difference else 'agrees'}")
    count = sum(not difference for difference in verdicts.values())
    made = ", ".join(f"{name} {number}" for name, number in report["versions"].items())
    say(f"{count} of {len(verdicts)} agree with the run on {report['device']}, with {made}.")
    return int(count < len(verdicts) or not verdicts)


def _read(path: Path) -> Record:
    try:
        report = dict(json.loads(path.read_bytes()))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path} is no report of torchprior: {error}") from error
    if report.get("command", [])[1:2] != ["reconstruct"]:
        raise ValueError(f"{path} records no command. Reports do from version 0.4.0 on.")
    return report


def _difference(old: Path, out: Path, entry: Record | None) -> str:
    """How the result that `entry` names differs from the `old` one; empty if they agree."""
    if entry is None or "result" not in entry:
        if entry is None:
            return "it is no longer there"
        return f"it failed: {entry['error']}"
    new = out / entry["result"]
    before = read_record(old)
    if not before:
        return f"{old} is missing or damaged"
    if before["settings"] != (read_record(new) or {})["settings"]:
        return "the input, or a file that it needs, has changed"
    with np.load(old) as first, np.load(new) as second:
        if "mean" not in first:
            return "a streamed volume is not compared"
        mean = first["mean"]
        if mean.shape != second["mean"].shape:
            return f"its shape is {second['mean'].shape}, and was {mean.shape}"
        change = np.sqrt(np.mean(np.abs(second["mean"] - mean) ** 2, dtype=float))
        allowed = _OF_THE_SCATTER * np.std(mean)
        if "std" in first:
            allowed = _OF_THE_ERROR * np.sqrt(np.mean(first["std"] ** 2, dtype=float))
    if change <= allowed:
        return ""
    return f"its mean moved by {change:.3g}, past {allowed:.3g}"
