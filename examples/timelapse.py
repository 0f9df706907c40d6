"""
A time-lapse
============

Cells drift and one flashes, at a few photons a pixel. The prior in time follows the drift, so the
frames help one another, and ``theta_time`` marks what the drift does not explain.

For your own: ``y = tp.io.load("cells.tif")``, with time first. From the shell::

    torchprior reconstruct cells.tif --stack series --out results
"""

import matplotlib.pyplot as plt
import torch

import torchprior as tp

torch.manual_seed(0)

place, time = torch.arange(96.0), torch.arange(10.0).view(-1, 1, 1, 1)
start, speed = 15 + 66 * torch.rand(2, 7, 1, 1), 0.6 * torch.randn(2, 7, 1, 1)
down, across = place[:, None] - start[0] - speed[0] * time, place - start[1] - speed[1] * time
cells = (9 - down.hypot(across)).clamp(0, 1) * (1 + 0.4 * (0.8 * down).cos() * (0.8 * across).cos())
brightness = 8 + 10 * ((time == 5) & (torch.arange(7).view(-1, 1, 1) == 0))
truth = 3 + (brightness * cells).amax(1)
y = torch.poisson(truth)

# %%
post = tp.SeriesGSBL(tp.LocalDifference(ndim=2)).posterior(y)
alone = tp.GSBL(tp.LocalDifference(ndim=2))(y)
gain = 20 * ((alone - truth).norm() / (post.mean - truth).norm()).log10()
print(f"The series gains {gain:.1f} dB over its frames alone.")

panels = {
    "data": y[5],
    "alone": alone[5],
    "series": post.mean[5],
    "θ in time": post.theta_time[4].log(),
}
for axes, (title, image) in zip(
    plt.subplots(1, 4, figsize=(11, 3))[1], panels.items(), strict=True
):
    axes.imshow(image, cmap="gray")
    axes.set(title=title, xticks=[], yticks=[])
plt.savefig("timelapse.png")
plt.show()
