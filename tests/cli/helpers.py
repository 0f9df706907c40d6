import json
from pathlib import Path

import numpy as np
import torch

from torchprior.cli.main import main


def run(*arguments, out="out"):
    return main(["reconstruct", *arguments, "--out", out, "--device", "cpu"])


def result(name, array="mean", out="out"):
    with np.load(f"{out}/{name}.npz") as archive:
        return torch.from_numpy(archive[array])


def report(out="out"):
    return {e["input"]: e for e in json.loads(Path(out, "report.json").read_text())["inputs"]}


TORCHRUN = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
TORCHRUN += ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
