"""
A MoDL with error bars
======================

A small network proposes an image, and says how far each pixel may be trusted. ``tp.solve`` joins
that with the measured lines of k-space. Training on the likelihood of the truth teaches both.
"""

import matplotlib.pyplot as plt
import torch
from matplotlib.cbook import get_sample_data
from torch import nn

import torchprior as tp

torch.manual_seed(0)
NOISE = 0.02

with get_sample_data("s1045.ima.gz") as file:  # a slice of a head, which Matplotlib ships
    head = torch.tensor(list(file.read()[1::2])).view(256, 256) / 255
crops = head[40:130, 50:210].unfold(0, 40, 8).unfold(1, 40, 8).flatten(0, 1)
test = head[140:180, 80:120]
lines = (torch.fft.fftfreq(40).abs() < 0.08) | (torch.arange(40) % 3 == 0)
fourier = tp.PartialFourier(lines, ndim=2)


def measured(x: torch.Tensor) -> torch.Tensor:
    return fourier(x + NOISE * 2**0.5 * torch.randn_like(x, dtype=torch.complex64))


# %%
layers = [nn.Conv2d(1, 24, 5, padding=2), nn.SiLU(), nn.Conv2d(24, 24, 3, padding=1), nn.SiLU()]
network = nn.Sequential(*layers, nn.Conv2d(24, 2, 3, padding=1))


def modl(y: torch.Tensor) -> tp.Posterior:
    post = tp.solve(y, fourier, NOISE, theta=100)
    for _ in range(2):
        change, trust = network(post.mean[:, None]).unbind(1)
        prior = {"mean": post.mean + 0.3 * change, "theta": (3 * trust + 6).exp()}
        post = tp.solve(y, fourier, NOISE, cg_max_iter=6, cg_tol=0, **prior)
    return post


optimiser = torch.optim.Adam(network.parameters(), lr=4e-3)
for _ in range(80):
    truth = crops[torch.randint(len(crops), (3,))]
    optimiser.zero_grad()
    (-modl(measured(truth)).marginal().log_prob(truth).mean()).backward()
    optimiser.step()

# %%
with torch.no_grad():
    y = measured(test[None])
    post = modl(y)[0]
    lower, upper = post.interval(0.9)
print(f"The 90 % intervals hold {((lower <= test) & (test <= upper)).float().mean():.0%}.")
zero_filled = fourier.adjoint(y[0]).real
tp.plot.images(post.mean, std=post.std(), truth=test, data=zero_filled, figure=plt.figure())
plt.savefig("modl.png")
plt.show()
