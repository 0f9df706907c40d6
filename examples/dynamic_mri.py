"""
Dynamic MRI
===========

Six frames of a head in which one place lights up. Each has a fifth of the lines, and none a fully
sampled centre. The coil maps come from all frames together.

For your own: any centred ``(frames, coils, H, W)`` with zeros where nothing was measured. For
echoes or contrasts use ``MMVGSBL``. From the shell::

    torchprior reconstruct cine.h5 --scan mri --out results
"""

import matplotlib.pyplot as plt
import torch
from matplotlib.cbook import get_sample_data

import torchprior as tp

torch.manual_seed(0)

with get_sample_data("s1045.ima.gz") as file:  # a slice of a head, which Matplotlib ships
    head = torch.tensor(list(file.read()[1::2])).view(256, 256)[::2, ::2] / 255

line = torch.linspace(-1, 1, 128)
spot = (line - 0.2).hypot(line[:, None] + 0.3) < 0.08
truth = head + torch.tensor([0, 0, 0, 0.3, 0.4, 0.4])[:, None, None] * spot
maps = 1 / (line + 1j * line[:, None] - 2 * 1j ** torch.arange(4)[:, None, None])
lines = torch.rand(6, 1, 1, 128) < 0.1 + 0.6 * (-6 * line.abs()).exp()
noise = 0.01 * torch.randn(6, 4, 128, 128, dtype=torch.complex64)
kspace = tp.PartialFourier(lines, 2, centered=True)(
    maps / maps.norm(dim=0) * truth[:, None] + noise
)

# %%
model = tp.SeriesGSBL(tp.LocalDifference(ndim=2), complex_signal=True)
post = model.posterior(kspace, tp.coil_operator(kspace, joint=True))
for frame, (value, std) in enumerate(
    zip(*[v[0] for v in post.regions(spot.long(), magnitude=True)], strict=True)
):
    print(f"Frame {frame}: {value:.3f} ± {std:.3f}; truly {truth[frame][spot].mean():.3f}")

shown = slice(2, 4)
tp.plot.images(post.mean[shown], std=post.std()[shown], truth=truth[shown], figure=plt.figure())
plt.savefig("dynamic_mri.png")
plt.show()
