import re
import shlex
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import tifffile

from tests.helpers import noisy, scene
from torchprior.cli.main import main
from torchprior.cli.parser import parse
from torchprior.io.files import READERS
from torchprior.napari import reader
from torchprior.napari.choices import INSTRUMENTS, PRIORS, STACKS, Choice
from torchprior.napari.trial import Trial

PLAIN = Choice("Noise alone", "", "Default", "As the file says", "")


def test_every_choice_is_a_command():
    choices = [PLAIN._replace(instrument=name, value="1") for name in INSTRUMENTS]
    choices += [PLAIN._replace(prior=name) for name in PRIORS]
    choices += [PLAIN._replace(stack=name) for name in STACKS]
    for choice in choices:
        words = shlex.split(choice.command("my $file; 1.tif"))
        assert parse(words[1:]).inputs == [Path("my $file; 1.tif")]
    with pytest.raises(ValueError, match="standard deviation"):
        PLAIN._replace(instrument="Gaussian blur").options()


def test_a_trial_gives_layers_and_a_table():
    y = noisy(scene(32, 40), 0.05).numpy()
    trial = Trial(y, PLAIN.options())
    labels = np.zeros(y.shape, int)
    labels[4:10, 5:9] = 3
    assert main(trial.with_regions(labels)[3:]) == 0
    layers = {options["name"]: values for values, options, _ in trial.layers()}
    heading, row = trial.table()
    trial.close()
    assert list(layers) == ["residual", "error", "mean"]
    np.testing.assert_allclose(layers["mean"] + layers["residual"], y, atol=1e-6)
    assert float(row[heading.index("mean")]) == pytest.approx(y[labels > 0].mean(), rel=1e-3)


def test_the_reader_opens_inputs(tmp_path):
    values = np.arange(12, dtype=np.float32).reshape(3, 4)
    tifffile.imwrite(tmp_path / "a.tif", values)
    np.savez(tmp_path / "b.npz", values * 1j)
    for name in ("a.tif", "b.npz"):
        ((shown, options, _),) = reader.get_reader(str(tmp_path / name))(str(tmp_path / name))
        np.testing.assert_array_equal(shown, values)
        assert options["name"] == name


@pytest.mark.slow
@pytest.mark.skipif(
    not (find_spec("napari") and shutil.which("xvfb-run")), reason="needs napari and Xvfb"
)
def test_the_panel_in_a_window(tmp_path):
    command = ["xvfb-run", "-a", "-s", "-screen 0 1400x900x24", sys.executable]
    script = Path(__file__).with_name("in_a_window.py")
    done = subprocess.run([*command, script, tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "napari.png").exists()


def test_the_manifest_names_every_format():
    manifest = Path(reader.__file__).with_name("napari.yaml").read_text()
    assert set(re.findall(r'"\*(.+?)"', manifest)) == set(READERS) - {""}
