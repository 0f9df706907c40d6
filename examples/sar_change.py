"""
Change between two SAR images
=============================

A field is flooded between two passes, and both images have speckle. ``difference`` says where the
change is beyond doubt.

For your own: ``y = torch.cat([tp.io.load("before.tif"), tp.io.load("after.tif")])``, registered.
"""

import matplotlib.pyplot as plt
import torch

import torchprior as tp

torch.manual_seed(0)

place = torch.arange(128.0)
fields = (0.5 + torch.rand(4, 4)).repeat_interleave(32, 0).repeat_interleave(32, 1)
flood = (place - 70 - 8 * (place[:, None] / 9).sin()).hypot(0.5 * (place[:, None] - 60)) < 18
truth = torch.stack([fields, fields.where(~flood, 0.1)])
y = truth * torch.empty(3, 2, 128, 128).exponential_().mean(0)  # three looks

# %%
post = tp.SeriesGSBL(tp.LocalDifference(ndim=2), motion=False).posterior(y)
change = post.difference(0, 1)
darker = change.interval(0.999)[1] < 0
print(
    f"It finds {darker[flood].float().mean():.0%} of the flood, "
    f"and {darker[~flood].float().mean():.1%} of the rest."
)

panels = {"before": y[0].sqrt(), "after": y[1].sqrt(), "change": change.value, "darker": darker}
for axes, (title, image) in zip(
    plt.subplots(1, 4, figsize=(11, 3))[1], panels.items(), strict=True
):
    axes.imshow(image, cmap="gray")
    axes.set(title=title, xticks=[], yticks=[])
plt.savefig("sar_change.png")
plt.show()
