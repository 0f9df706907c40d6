"""Use the plug-in as a person would, and leave a screenshot in the folder that is named."""

import shlex
import sys
import time
from pathlib import Path

import napari
import numpy as np
import tifffile
from qtpy.QtWidgets import QApplication
from scipy import ndimage

folder, rng = Path(sys.argv[1]), np.random.default_rng(0)
rows, columns = np.indices((256, 256))
truth = np.full((256, 256), 3.0)
for row, column in [(112, 120), (150, 150), *rng.uniform(0, 256, (40, 2))]:
    is_free = (truth[np.hypot(rows - row, columns - column) < 18] == 3).all()
    truth[is_free & (np.hypot(rows - row, columns - column) < 14)] = rng.uniform(8, 20)
path = folder / "cells.tif"
tifffile.imwrite(path, rng.poisson(ndimage.gaussian_filter(truth, 1.2)).astype(np.uint16))

viewer = napari.Viewer()
viewer.window.resize(1380, 860)
viewer.open(path, plugin="torchprior")
_, panel = viewer.window.add_plugin_dock_widget("torchprior", "Reconstruct")


def press(name):
    panel.buttons[name].click()
    deadline = time.time() + 200
    while panel.is_busy and time.time() < deadline:
        QApplication.processEvents()
        time.sleep(0.02)
    return panel.messages.toPlainText()


def settle():
    for _ in range(10):
        QApplication.processEvents()
    return viewer.screenshot(canvas_only=False, flash=False)


panel.instrument.setCurrentText("Gaussian blur")
assert "needs a value" in press("Try the visible part")
panel.value.setText("-1")
assert "blur" in press("Try the visible part")
panel.value.setText("1.2")
panel.buttons["Run the whole"].click()
assert "stopped" in press("Cancel")
assert len(viewer.layers) == 1

settle()
camera = viewer.scene.camera if hasattr(viewer, "scene") else viewer.camera
camera.center, camera.zoom = (0, 130, 135), 7
settle()
assert "poisson noise" in press("Try the visible part")
mean = viewer.layers["mean"]
assert {layer.name for layer in viewer.layers} >= {"error", "residual"}
(top, left), (height, width) = mean.translate.astype(int), mean.data.shape
assert 0 < top < 100
assert height < 200
assert np.std(mean.data - truth[top : top + height, left : left + width]) < 1.5

circles = [np.array([centre, [9, 9]]) for centre in ([112, 120], [150, 150])]
viewer.add_shapes(circles, shape_type="ellipse", face_color="transparent", edge_color="cyan")
press("Measure regions")
heading = [panel.table.horizontalHeaderItem(k).text() for k in range(panel.table.columnCount())]
for index, centre in enumerate([(112, 120), (150, 150)]):
    value, std = (float(panel.table.item(index, heading.index(k)).text()) for k in ("mean", "std"))
    assert abs(value - truth[centre]) < 4 * std < 2

press("Copy the command")
words = shlex.split(QApplication.clipboard().text())
assert words[:4] == ["torchprior", "reconstruct", str(path), "--blur=1.2"]
panel.messages.undo()
camera.zoom = 3.6
settle()
viewer.screenshot(folder / "napari.png", canvas_only=False, flash=False)

assert "Done" in press("Run the whole")
assert viewer.layers["mean"].data.shape == truth.shape
viewer.close()
