"""
Phase from holograms
====================

Clear cells delay the light, and absorb none. A sensor sees only intensities, here at three
distances behind them. The result is the complex transmission, whose angle is that delay.
"""

import matplotlib.pyplot as plt
import torch

import torchprior as tp

torch.manual_seed(0)

place = torch.arange(64.0)
phase = torch.zeros(64, 64)
for down, across, radius, delay in [(22, 24, 9, 0.8), (42, 40, 7, 0.5), (20, 46, 4, 1.0)]:
    phase += delay * ((place[:, None] - down).hypot(place - across) < radius)

model = tp.Hologram([8.0, 20, 50], wavelength=0.5, pixel_size=0.5)  # in µm
holograms = model(torch.exp(1j * phase)) + 0.05 * torch.randn(3, 64, 64)

# %%
post = tp.GSBL(tp.LocalDifference(2)).posterior(holograms, model)
found = (post.mean / post.mean[phase == 0].mean()).angle()  # no intensity shows a constant phase

panels = {
    "the second hologram": (holograms[1], "gray", 0, 2),
    "true phase, radians": (phase, "viridis", -0.1, 1.1),
    "phase": (found, "viridis", -0.1, 1.1),
    "its standard deviation": (post.std() / post.mean.abs(), "magma", 0, 0.1),
}
figure, row = plt.subplots(1, 4, figsize=(12, 2.8), layout="constrained")
for axes, (title, (image, colours, low, high)) in zip(row, panels.items(), strict=True):
    figure.colorbar(axes.imshow(image, cmap=colours, vmin=low, vmax=high))
    axes.set(title=title, xticks=[], yticks=[])
plt.savefig("phase.png")
plt.show()
