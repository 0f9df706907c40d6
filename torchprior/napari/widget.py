"""The panel: try a crop, look at the result, measure regions, and copy the command."""

import csv
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import napari
import numpy as np
from napari.layers import Image, Labels, Shapes
from qtpy import QtWidgets
from qtpy.QtCore import QProcess

from torchprior.napari.choices import INSTRUMENTS, PRIORS, STACKS, Choice
from torchprior.napari.trial import Trial

_OURS = "torchprior"  # the key in the metadata of the layers that a trial made
_SAID = ("note:", "warning:", "error:", "torchprior")  # how the lines start that are worth showing


class Reconstruct(QtWidgets.QWidget):
    """Each run is a process of its own, so the viewer stays alive and a run can be cancelled."""

    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        super().__init__()
        self._viewer = napari_viewer
        self._trial: Trial | None = None
        self._source: Any = None  # the layer that was tried
        self._place: dict[str, np.ndarray] = {}  # the scale and the translation of the part
        self._shape: tuple[int, ...] = ()  # of its last two axes; empty for raw data
        self._then: Callable[[], None] = self._show_layers
        self._rows: list[list[str]] = []
        self._process = QProcess(self)
        self._process.setProcessChannelMode(QProcess.ProcessChannelMode.MergedChannels)
        self._process.readyRead.connect(self._listen)
        self._process.finished.connect(self._finish)

        self.instrument = _menu(INSTRUMENTS)
        self.value = QtWidgets.QLineEdit()
        self.prior = _menu(PRIORS)
        self.stack = _menu(STACKS)
        self.more = QtWidgets.QLineEdit(placeholderText="such as --noise poisson")
        self.progress = QtWidgets.QProgressBar(textVisible=False)
        self.messages = QtWidgets.QPlainTextEdit(readOnly=True)
        self.table = QtWidgets.QTableWidget()
        actions = {
            "Try the visible part": lambda: self._start(is_whole=False),
            "Run the whole": lambda: self._start(is_whole=True),
            "Measure regions": self._measure,
            "Save the table": self._save_table,
            "Copy the command": self._copy_command,
            "Cancel": self._process.kill,
        }
        self.buttons = {name: self._button(name, action) for name, action in actions.items()}
        self._lay_out()
        self.instrument.currentTextChanged.connect(self._ask_for_value)
        self._ask_for_value()
        self._set_busy(False)

    @property
    def is_busy(self) -> bool:
        """Whether a run is under way."""
        return self.buttons["Cancel"].isEnabled()

    def _lay_out(self) -> None:
        form = QtWidgets.QFormLayout(self)
        form.addRow("Instrument", self.instrument)
        form.addRow("Its value", self.value)
        form.addRow("Prior", self.prior)
        form.addRow("The stack is", self.stack)
        form.addRow("More options", self.more)
        grid = QtWidgets.QGridLayout()
        for index, button in enumerate(self.buttons.values()):
            grid.addWidget(button, index // 2, index % 2)
        form.addRow(grid)
        for widget in (self.progress, self.messages, self.table):
            form.addRow(widget)

    def _button(self, name: str, action: Callable[[], None]) -> Any:
        def act() -> None:
            try:
                action()
            except (OSError, ValueError) as error:
                self.messages.appendPlainText(f"error: {error}")

        button = QtWidgets.QPushButton(name)
        button.clicked.connect(act)
        return button

    def _ask_for_value(self) -> None:
        hint = INSTRUMENTS[self.instrument.currentText()].hint
        self.value.setPlaceholderText(hint)
        self.value.setEnabled(bool(hint))

    def _set_busy(self, is_busy: bool) -> None:
        self.progress.setRange(0, 0 if is_busy else 1)  # with no range it keeps moving
        for name, button in self.buttons.items():
            button.setEnabled(is_busy == (name == "Cancel"))

    def _choice(self) -> Choice:
        instrument, prior, stack = (
            m.currentText() for m in (self.instrument, self.prior, self.stack)
        )
        return Choice(instrument, self.value.text(), prior, stack, self.more.text())

    def _input(self) -> Any:
        """The selected image, or else the one that was last tried, or else the top one."""
        layers = self._viewer.layers
        images = [v for v in layers if isinstance(v, Image) and _OURS not in v.metadata]
        if not images:
            raise ValueError("Open an image first.")
        return next(v for v in (layers.selection.active, self._source, images[-1]) if v in images)

    def _start(self, is_whole: bool) -> None:
        layer = self._input()
        choice = self._choice()
        options = choice.options()
        is_raw = INSTRUMENTS[choice.instrument].is_raw
        if is_raw and not is_whole:
            raise ValueError("A part of a raw scan is no part of its image. Run the whole.")
        if is_whole:
            index = (slice(0, None),) * layer.ndim
        else:
            index = self._visible(layer, choice)
        source = Path(layer.source.path) if is_whole and layer.source.path else _cut(layer, index)
        if self._trial is not None:
            self._trial.close()
        self._trial = Trial(source, options)
        self._source = layer
        corner = np.array([part.start for part in index])
        self._place = {"scale": layer.scale, "translate": layer.translate + corner * layer.scale}
        sizes = layer.level_shapes[0][: layer.ndim]
        extents = [len(range(size)[part]) for size, part in zip(sizes, index, strict=True)]
        self._shape = () if is_raw else tuple(extents[-2:])
        self._run(self._trial.words, self._show_layers)

    def _visible(self, layer: Any, choice: Choice) -> tuple[slice, ...]:
        """The part of the last two axes that is in view, in the planes that the choice needs."""
        if tuple(self._viewer.dims.displayed) != tuple(range(self._viewer.dims.ndim))[-2:]:
            raise ValueError("Show the last two axes, in 2D, to try a part of them.")
        factors = layer.downsample_factors[layer.data_level][: layer.ndim]
        first, last = (layer.corner_pixels * factors).astype(int)
        point = np.round(layer.world_to_data(self._viewer.dims.point)).astype(int)
        planes = [slice(0, None) if choice.needs_depth else slice(k, k + 1) for k in point[:-2]]
        return (*planes, slice(first[-2], last[-2] + 1), slice(first[-1], last[-1] + 1))

    def _run(self, words: list[str], then: Callable[[], None]) -> None:
        self._then = then
        self.messages.clear()
        self._set_busy(True)
        self._process.start(words[0], words[1:])

    def _listen(self) -> None:
        assert self._trial is not None
        while self._process.canReadLine():
            line = bytes(self._process.readLine().data()).decode(errors="replace").rstrip()
            if line.startswith(_SAID):
                self.messages.appendPlainText(self._trial.plain(line))
            elif line.startswith("["):  # the line of a finished input ends with its noise and time
                self.messages.appendPlainText("Done: " + line.rpartition(".npz, ")[2])

    def _finish(self, code: int, status: Any) -> None:
        self._listen()
        if status != QProcess.ExitStatus.NormalExit:
            self.messages.appendPlainText("The run was stopped.")
        elif code == 0:
            self._then()
        self._set_busy(False)

    def _show_layers(self) -> None:
        assert self._trial is not None
        for old in [layer for layer in self._viewer.layers if _OURS in layer.metadata]:
            self._viewer.layers.remove(old)
        for values, options, _ in self._trial.layers():
            place = self._placed(values.shape)
            self._viewer.add_image(values, metadata={_OURS: True}, **place, **options)

    def _placed(self, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """Where an array lies over the input. One of another size stands alone."""
        if shape[-2:] != self._shape:
            return {}
        count = min(len(shape), len(self._place["scale"]))
        spare = len(shape) - count
        return {
            "scale": np.concatenate([np.ones(spare), self._place["scale"][-count:]]),
            "translate": np.concatenate([np.zeros(spare), self._place["translate"][-count:]]),
        }

    def _measure(self) -> None:
        layers = self._viewer.layers
        drawn = [layer for layer in layers if isinstance(layer, Labels | Shapes)]
        means = [v for v in layers if _OURS in v.metadata and v.name.startswith("mean")]
        if self._trial is None or not means or not drawn:
            raise ValueError("Make a result, and then draw regions in a layer of labels or shapes.")
        if layers.selection.active in drawn:
            regions = layers.selection.active
        else:
            regions = drawn[-1]
        labels = _labels_over(means[0], regions, self._viewer.dims.point)
        if not labels.any():
            raise ValueError(f"No region of {regions.name} lies on the result.")
        self._run(self._trial.with_regions(labels), self._show_table)

    def _show_table(self) -> None:
        assert self._trial is not None
        self._rows = self._trial.table()
        heading, *rows = self._rows
        self.table.setColumnCount(len(heading))
        self.table.setRowCount(len(rows))
        self.table.setHorizontalHeaderLabels(heading)
        for row, cells in enumerate(rows):
            for column, cell in enumerate(cells):
                self.table.setItem(row, column, QtWidgets.QTableWidgetItem(cell))
        for column, values in enumerate(zip(*rows, strict=True)):
            is_idle = heading[column] in ("item", "channel") and len(set(values)) == 1
            self.table.setColumnHidden(column, is_idle)
        self.table.resizeColumnsToContents()

    def _save_table(self) -> None:
        if not self._rows:
            raise ValueError("Measure regions first.")
        name = QtWidgets.QFileDialog.getSaveFileName(self, "Save the table", "regions.csv")[0]
        if name:
            with open(name, "w", encoding="utf-8", newline="") as file:
                csv.writer(file).writerows(self._rows)

    def _copy_command(self) -> None:
        command = self._choice().command(self._input().source.path or "INPUT")
        QtWidgets.QApplication.clipboard().setText(command)
        self.messages.appendPlainText(command)


def _menu(names: Iterable[str]) -> Any:
    menu = QtWidgets.QComboBox()
    menu.addItems(list(names))
    return menu


def _cut(layer: Any, index: tuple[slice, ...]) -> np.ndarray:
    """That part of an image at its full resolution, with any colours first."""
    part = np.asarray((layer.data[0] if layer.multiscale else layer.data)[index])
    return (np.moveaxis(part[..., :3], -1, 0) if layer.rgb else part).squeeze()


def _labels_over(image: Any, regions: Any, point: tuple[float, ...]) -> np.ndarray:
    """The label at each pixel of an `image`, from the regions in the plane of this `point`."""
    if isinstance(regions, Labels):
        labels = regions.data
    else:
        labels = regions.to_labels()
    places = np.round(regions.world_to_data(point)).astype(int)
    plane = tuple(np.clip(places[:-2], 0, np.array(labels.shape[:-2], int) - 1))
    padded = np.pad(np.asarray(labels[plane]), 1)  # what lies outside has no label
    indices = []
    for axis in (-2, -1):
        world = image.translate[axis] + image.scale[axis] * np.arange(image.data.shape[axis])
        index = np.round((world - regions.translate[axis]) / regions.scale[axis]).astype(int)
        indices.append(np.clip(index + 1, 0, padded.shape[axis] - 1))
    return padded[np.ix_(*indices)]
