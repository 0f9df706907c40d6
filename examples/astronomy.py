"""
Stars and a galaxy
==================

A field that the atmosphere has blurred, on a sky of 20 photons a pixel. The layer sees compact
sources on a smooth background, and changes to a prior for those, so there are no dark rings. Each
star's flux comes with an error bar.

For your own, with the image of a bright star as the point spread function::

    torchprior reconstruct field.fits --psf star.fits --out results
"""

import matplotlib.pyplot as plt
import torch

import torchprior as tp

torch.manual_seed(0)

line = torch.arange(96.0)
rows, columns = line[:, None], line
truth = 20 + 150 * torch.exp(-(rows - 60).hypot((columns - rows + 25) / 0.6) / 4)  # the galaxy
stars = {(15, 20): 300, (22, 70): 1000, (45, 80): 3000, (80, 70): 10000}
for at, photons in stars.items():
    truth[at] += photons

seeing = tp.GaussianBlur(1.5, ndim=2)
y = torch.poisson(seeing(truth))

# %%
post = tp.GSBL(tp.LocalDifference(ndim=2)).posterior(y, seeing)
print(*post.diagnostics.repairs, sep="\n")

for (row, column), photons in stars.items():
    distance = (rows - row).hypot(columns - column)
    aperture, sky = (distance < 4).float(), ((distance - 9).abs() < 3).float()
    flux = post.measure(aperture - sky * aperture.sum() / sky.sum())
    print(f"{flux.value:.0f} ± {flux.std:.0f} photons, of {photons}")

figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
for ax, (title, image) in zip(
    axes, {"data": y, "estimate": post.mean, "truth": truth}.items(), strict=True
):
    ax.imshow(image, norm="log", vmin=12, vmax=400, cmap="gray")
    ax.set(title=title, xticks=[], yticks=[])
plt.savefig("astronomy.png")
plt.show()
