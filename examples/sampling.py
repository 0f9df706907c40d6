"""
Learning which lines to measure
===============================

A scanner has time for a quarter of the lines of k-space. The mask is binary, with a
straight-through gradient, and is trained through the reconstruction. These images are striped,
so the best lines are not just the central ones.
"""

import matplotlib.pyplot as plt
import torch

import torchprior as tp

torch.manual_seed(0)
SIZE, LINES = 32, 8
place = torch.arange(SIZE) - SIZE // 2


def images(count: int) -> torch.Tensor:
    down, across = 4 * torch.randn(2, count, 1, 1)
    discs = ((place[:, None] - down).hypot(place - across) < 9).float()
    return discs * (1 + 0.6 * torch.cos(2 * torch.pi * 11 / SIZE * place))


def error(logits: torch.Tensor, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    soft = logits.sigmoid()
    kept = torch.zeros(SIZE).index_fill(
        0, logits.where(place != 0, torch.inf).topk(LINES).indices, 1
    )
    operator = tp.PartialFourier(kept + (soft - soft.detach()), ndim=2, centered=True)
    y = operator(x + 0.01 * torch.randn_like(x))
    return (model(y, operator, 0.01) - x).square().mean(), kept


# %%
model = tp.GSBL(tp.LocalDifference(ndim=2), max_iter=4, tol=0, cg_max_iter=8, cg_tol=0)
logits, test = torch.nn.Parameter(-0.01 * (place - 0.1).abs()), images(16)
optimiser = torch.optim.SGD([logits], lr=2.0)
before, first = error(logits, test)
counts = torch.zeros(SIZE)
for _ in range(40):
    optimiser.zero_grad()
    loss, kept = error(logits, images(4))
    loss.log().mul(0.1).backward()
    optimiser.step()
    counts += kept
# A dropped line always gains, so weak ones take turns. The best are those kept most often.
after, last = error(counts, test)
print(f"{-10 * before.log10():.1f} dB with the central lines, {-10 * after.log10():.1f} dB after.")

plt.figure(figsize=(7, 1.4), layout="constrained")
plt.imshow(torch.stack([first, last]), extent=(-16.5, 15.5, 1.5, -0.5), cmap="gray_r")
plt.yticks([0, 1], ["central", "learned"])
plt.xlabel("line of k-space")
plt.savefig("sampling.png")
plt.show()
