"""
Cone-beam CT
============

Twenty views of a shell with grains in it, from a laboratory's scanner. The layer recovers the whole
volume with one prior, without the streaks of filtered back-projection (FDK).

For your own: ``counts`` is ``(views, rows, columns)``, and all lengths are in one unit. From the
shell, for a folder of projections, flats and darks::

    torchprior reconstruct scan/ --scan ct --arc 360 --out results \\
        --source-origin 200 --source-detector 500 --bin-size 1
"""

import matplotlib.pyplot as plt
import torch

import torchprior as tp

torch.manual_seed(0)

line = torch.linspace(-1, 1, 56)
place = torch.stack(torch.meshgrid(line, line, line, indexing="ij"), -1)
radius = place.norm(dim=-1)
truth = 0.02 * (radius < 0.8) + 0.04 * ((radius - 0.75).abs() < 0.05)  # per millimetre
for centre in (torch.rand(14, 3) - 0.5) * torch.tensor([0.4, 0.9, 0.9]):
    truth[(place - centre).norm(dim=-1) < 0.11] = 0.05

lengths = {"source_origin": 200, "source_detector": 500, "bin_size": 1}
cone = tp.ConeBeam(torch.arange(20) * torch.pi / 10, truth.shape, (56, 56), **lengths)
counts = torch.poisson(20000 * torch.exp(-cone(truth)))

# %%
projections = -torch.log(counts / 20000)
post = tp.GSBL(tp.LocalDifference(ndim=3), nonnegative=True).posterior(projections, cone)

middle = {"data": cone.fdk(projections)[28], "std": post.std()[28], "truth": truth[28]}
tp.plot.images(post.mean[28], **middle, figure=plt.figure())
plt.savefig("cone_beam.png")
plt.show()
