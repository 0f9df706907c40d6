"""
Training on undersampled scans alone
====================================

No scan here has a truth. ``model.loss`` hides some of each one's samples from the model, and scores
how well it predicts them. The network is the mean of a hyperprior, so any layer can run it.
"""

import matplotlib.pyplot as plt
import torch
from matplotlib.cbook import get_sample_data
from torch import nn

import torchprior as tp

torch.manual_seed(0)
NOISE = 0.03

with get_sample_data("s1045.ima.gz") as file:  # a slice of a head, which Matplotlib ships
    head = torch.tensor(list(file.read()[1::2])).view(256, 256) / 255
scenes = head[40:200, 50:210].unfold(0, 40, 20).unfold(1, 40, 20).flatten(0, 1)
lines = (torch.fft.fftfreq(40).abs() < 0.08) | (torch.rand(len(scenes), 1, 40) < 0.25)
noise = NOISE * 2**0.5 * torch.randn_like(scenes, dtype=torch.complex64)
scans = tp.PartialFourier(lines, ndim=2)(scenes + noise)


# %%
class Network(tp.Hyperprior):
    def __init__(self) -> None:
        super().__init__()
        layers = [nn.Conv2d(1, 24, 5, padding=2), nn.ReLU(), nn.Conv2d(24, 24, 3, padding=1)]
        self.layers = nn.Sequential(*layers, nn.ReLU(), nn.Conv2d(24, 1, 3, padding=1))
        self.log_theta = nn.Parameter(torch.tensor(6.0))

    def update(self, step: tp.Step) -> tp.Update:
        return tp.Update(self.log_theta.exp(), mean=step.x + 0.2 * self.layers(step.x))


model = tp.GSBL(tp.SparseValues(ndim=2), Network(), max_iter=4, tol=0, cg_max_iter=2, cg_tol=0)
optimiser = torch.optim.Adam(model.parameters(), lr=4e-3)
for _ in range(120):
    chosen = torch.randperm(len(scans))[:4]
    optimiser.zero_grad()
    model.loss(scans[chosen], tp.PartialFourier(lines[chosen], ndim=2), NOISE).backward()
    optimiser.step()

# %%
# The truth serves only to show the result.
fourier = tp.PartialFourier(lines, ndim=2)
images, zero_filled = model(scans, fourier, NOISE).detach(), fourier.adjoint(scans).real
for name, x in (("zero-filled", zero_filled), ("trained", images)):
    print(f"{name}: {-10 * (x - scenes).square().mean().log10():.1f} dB")
tp.plot.images(images[8], truth=scenes[8], data=zero_filled[8], figure=plt.figure())
plt.savefig("no_truth.png")
plt.show()
