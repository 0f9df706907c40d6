"""
A map of T2 from undersampled k-space
=====================================

Eight echoes, each with a third of its lines. The model goes straight from the two maps to
k-space, so the echoes fill each other's gaps. In air nothing decays, and the error bar says so.

From the shell, for images or for k-space::

    torchprior reconstruct echoes.nii.gz --model t2 --out results
"""

import matplotlib.pyplot as plt
import torch

import torchprior as tp

torch.manual_seed(0)

place = torch.linspace(-1, 1, 64)
body = place.hypot(place[:, None]) < 0.85
t2 = torch.full((64, 64), 60.0)
for down, across, value in [(-0.4, 0, 30), (0.3, -0.35, 90), (0.3, 0.35, 130)]:
    t2[(place - across).hypot(place[:, None] - down) < 0.22] = value
decay = tp.ExponentialDecay(15.0 * torch.arange(1, 9))  # in ms

lines = (torch.rand(8, 64, 1) < 0.25) | (place[:, None].abs() < 0.12)
scanner = tp.PartialFourier(lines, ndim=2, centered=True)
echoes = decay(torch.stack([1.0 * body, t2]))
kspace = scanner(echoes + 0.03 * torch.randn(8, 64, 64, dtype=torch.complex64))

# %%
post = tp.MMVGSBL(tp.LocalDifference(2)).posterior(kspace, scanner @ decay)

panels = {
    "the last echo, zero-filled": (scanner.adjoint(kspace)[-1].abs(), "gray", 0.5),
    "true T2, ms": (t2 * body, "viridis", 140),
    "T2, ms": (post.mean[1], "viridis", 140),
    "its standard deviation": (post.std()[1], "magma", 15),
}
figure, row = plt.subplots(1, 4, figsize=(12, 2.8), layout="constrained")
for axes, (title, (image, colours, top)) in zip(row, panels.items(), strict=True):
    figure.colorbar(axes.imshow(image, cmap=colours, vmin=0, vmax=top))
    axes.set(title=title, xticks=[], yticks=[])
plt.savefig("relaxation.png")
plt.show()
