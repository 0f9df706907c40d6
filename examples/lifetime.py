"""
Fluorescence lifetimes from few photons
=======================================

Cells at 20 to 60 photons a pixel, whose nuclei decay faster. A pixel's mean arrival time is mostly
noise. The photons and the lifetime share their edges, so they are recovered together.

From the shell::

    torchprior reconstruct counts.tif --model lifetime --bin-width 0.25 --out results
"""

import matplotlib.pyplot as plt
import torch

import torchprior as tp

torch.manual_seed(0)

place = torch.arange(64.0)
centres = torch.tensor([[18.0, 20], [42, 44], [50, 12]])[..., None, None]
distance = (place[:, None] - centres[:, 0]).hypot(place - centres[:, 1]).amin(0)
photons = 20.0 + 40 * (distance < 14)
lifetime = 2.2 + 0.6 * (distance < 14) - 1.0 * (distance < 6)  # in ns

times = 0.25 * torch.arange(48)
model = tp.FluorescenceLifetime(times, response=torch.exp(-((times - 1) / 0.2).square()))
counts = torch.poisson(model(torch.stack([photons, lifetime])))

# %%
post = tp.MMVGSBL(tp.LocalDifference(2)).posterior(counts, model)

arrival = (times[:, None, None] * counts).sum(0) / counts.sum(0) - 1
panels = {
    "mean arrival time, ns": (arrival, "viridis", 1.5, 3.1),
    "true lifetime": (lifetime, "viridis", 1.5, 3.1),
    "lifetime": (post.mean[1], "viridis", 1.5, 3.1),
    "its standard deviation": (post.std()[1], "magma", 0, 0.4),
}
figure, row = plt.subplots(1, 4, figsize=(12, 2.8), layout="constrained")
for axes, (title, (image, colours, low, high)) in zip(row, panels.items(), strict=True):
    figure.colorbar(axes.imshow(image, cmap=colours, vmin=low, vmax=high))
    axes.set(title=title, xticks=[], yticks=[])
plt.savefig("lifetime.png")
plt.show()
