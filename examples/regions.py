"""
Measuring cells, and a change
=============================

Twelve cells at a few photons a pixel, some too faint to see, and a second frame in which three have
grown brighter. The reconstruction shrinks faint cells. A measurement does not.

For your own: ``y, labels = tp.io.load("cells.tif")[0], tp.io.load("labels.tif")[0].long()``. Take
the labels from another channel or an earlier frame, not from what looks bright in this one. From
the shell::

    torchprior reconstruct cells.tif --regions labels.tif --out results
"""

import matplotlib.pyplot as plt
import torch

import torchprior as tp

torch.manual_seed(0)

place = torch.arange(128.0)
centres = torch.cartesian_prod(torch.arange(3.0) * 40 + 24, torch.arange(4.0) * 30 + 19)
down, across = (centres + 3 * torch.randn(12, 2)).T[..., None, None]
cells = (place[:, None] - down).hypot(place - across) < 5 + 4 * torch.rand(12, 1, 1)
labels = (cells * torch.arange(1, 13).view(-1, 1, 1)).amax(0)

brightness = 5 + torch.logspace(-0.7, 1, 12)
growth = torch.zeros(12).index_fill(0, torch.tensor([1, 6, 10]), 2.5)
truth = torch.stack(
    [torch.cat([torch.tensor([5.0]), b])[labels] for b in (brightness, brightness + growth)]
)
frames = torch.poisson(truth)

# %%
post = tp.MMVGSBL(tp.LocalDifference(2)).posterior(frames)
means = post.regions(labels)  # (cells, frames)
change = post.measure(torch.stack([-1.0 * cells, cells], 1) / cells.sum((1, 2)).view(-1, 1, 1, 1))
where = post.difference(0, 1, size=9)
print(f"A cell 12 pixels across shows from {post.detection_limit(12)[0].median():.2f} photons on.")

figure, axes = plt.subplot_mosaic("abc;dde", figsize=(10, 6.5), layout="constrained")
score = where.value / where.std
for name, image, title in (("a", frames[0], "first frame"), ("b", post.mean[0], "its mean")):
    axes[name].imshow(image, cmap="gray", vmin=2, vmax=16)
    axes[name].set(title=title, xticks=[], yticks=[])
figure.colorbar(axes["c"].imshow(score, cmap="RdBu_r", vmin=-6, vmax=6))
axes["c"].set(title="change, in standard deviations", xticks=[], yticks=[])

number = torch.arange(1, 13)
for name, value, std, true, title in (
    ("d", means.value[:, 0], means.std[:, 0], brightness, "photons a pixel, with 95 % intervals"),
    ("e", change.value, change.std, growth, "change"),
):
    axes[name].errorbar(number, value, 1.96 * std, fmt="o", label="measured")
    axes[name].plot(number, true, "kx", label="truth", zorder=3)
    axes[name].set(title=title, xlabel="cell")
axes["d"].legend()
plt.savefig("regions.png")
plt.show()
