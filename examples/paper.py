"""
The paper's experiment
======================

Three piecewise smooth signals share their jumps. One is noisy, one is blurred, and one has lost
samples. Xiao and Gelb's residual prior recovers them together, without the staircases of first
differences. ``scripts/reproduce_paper.py`` has all of their experiments.

For your own table, with one signal a column: ``ys = list(tp.io.load("signals.csv"))``.
"""

import matplotlib.pyplot as plt
import torch

import torchprior as tp

torch.manual_seed(0)

s = torch.pi * (torch.arange(128) / 64 - 1)
pieces = [
    (11 * torch.pi / 4 - 5 - s**2 / 5, 7 / 4 - s / 2 + 6 * (s - 0.25).sin(), 11 * s / 4 - 5),
    (s + torch.pi, -(6 * s).sin() / 2, (torch.pi - s).sin()),
    ((-s / 2).sin(), (3 * s / 2).cos(), (s / 2).sin()),
]
truth = torch.stack([torch.cat([a[:32], b[32:96], c[96:]]) for a, b, c in pieces]).double()

seen = torch.rand(128) < 0.7
operators = [tp.Identity(), tp.GaussianBlur(3.84, ndim=1), tp.Mask(seen)]
snrs = torch.tensor([5, 20, 20])  # dB
stds = (truth.square().mean(-1) / 10 ** (snrs / 10)).sqrt().tolist()
ys = [op(x) + std * torch.randn(128) for op, x, std in zip(operators, truth, stds, strict=True)]

# %%
# These are the paper's settings. With no hyperprior and no noise levels, the layer tunes itself,
# and ``tp.MixedDifference(ndim=1)`` then does best.
model = tp.MMVGSBL(tp.ResidualTransform(ndim=1), tp.GammaHyperprior(rate=1e-4))
post = model.posterior(ys, operators, stds)

dots = [ys[0], ys[1], ys[2].where(seen, torch.nan)]
titles = ["noisy", "blurred", "undersampled"]
tp.plot.signals(post, truth=truth, data=dots, x=s, titles=titles, figure=plt.figure())
plt.savefig("paper.png")
plt.show()
