"""
Choosing the next lines
=======================

``predict`` says how unsure the posterior is of data that were not measured. A scanner that measures
the least certain lines next gets a better image than one that picks them at random.
"""

import matplotlib.pyplot as plt
import torch
from matplotlib.cbook import get_sample_data

import torchprior as tp

torch.manual_seed(0)
SIZE, NOISE = 64, 0.005

with get_sample_data("s1045.ima.gz") as file:  # a slice of a head, which Matplotlib ships
    head = torch.tensor(list(file.read()[1::2])).view(256, 256) / 255
truth = torch.nn.functional.avg_pool2d(head[None], 4)[0]
everything = tp.PartialFourier(torch.ones(SIZE), ndim=2)
kspace = everything(truth + NOISE * 2**0.5 * torch.randn_like(truth, dtype=torch.complex64))

# %%
model, images = tp.GSBL(tp.LocalDifference(ndim=2)), {}
for way in ("at random", "least certain"):
    lines = torch.fft.fftfreq(SIZE).abs() < 0.04
    post = model.posterior(kspace * lines, tp.PartialFourier(lines, ndim=2), NOISE)
    for _ in range(10):
        doubt = torch.rand(SIZE)
        if way == "least certain":
            doubt = post.predict(everything).std.square().sum(0)
        lines[doubt.where(~lines, 0).argmax()] = True
        post = model.posterior(kspace * lines, tp.PartialFourier(lines, ndim=2), NOISE)
    images[f"{way}: {-10 * (post.mean - truth).square().mean().log10():.1f} dB"] = post.mean
print(*images, sep="\n")

tp.plot.images(list(images.values()), truth=truth, titles=list(images), figure=plt.figure())
plt.savefig("next_lines.png")
plt.show()
