"""The resolution that a result has reached."""

import torch
from torch import Tensor

from torchprior.linalg.tensors import as_tensor, hann_window, nonzero_or_one


def resolution(first: Tensor, second: Tensor, spacing: float = 1.0, *, ndim: int = 2) -> Tensor:
    """The period at which the Fourier ring correlation of two results falls to 1/7: `(*batch,)`.

    That is the measure of Nieuwenhuizen et al. (Nature Methods 10, 2013). It says what is
    reproducible. Two samples is the least that it gives.

    Args:
        first: `(*batch, *shape)`, from one half of the data, such as every second frame or view.
        second: Likewise, from the other half.
        spacing: The size of a sample.
        ndim: How many axes a signal has.
    """
    first = as_tensor(first)
    second = as_tensor(second)
    if first.shape != second.shape or first.ndim < ndim:
        raise ValueError(f"The two results differ in shape: {first.shape} and {second.shape}.")
    shape = first.shape[-ndim:]
    axes = tuple(range(-ndim, 0))
    window = hann_window(first, ndim).sqrt()
    spectra = [torch.fft.fftn((x - x.mean(axes, True)) * window, dim=axes) for x in (first, second)]
    cycles = torch.stack(torch.meshgrid(*map(torch.fft.fftfreq, shape), indexing="ij")).norm(dim=0)
    count = max(4, min(shape) // 4)
    rings = (2 * count * cycles).round().long().clamp_max(count + 1).flatten().to(first.device)

    def summed(a: Tensor, b: Tensor) -> Tensor:
        products = (a.conj() * b).real.flatten(-ndim)
        return products.new_zeros((*products.shape[:-1], count + 2)).index_add(-1, rings, products)

    powers = [nonzero_or_one(summed(spectrum, spectrum)).sqrt() for spectrum in spectra]
    excess = (summed(*spectra) / powers[0] / powers[1])[..., 1:-1] - 1 / 7
    held = (
        (excess > 0).long().cumprod(-1).sum(-1, keepdim=True)
    )  # rings before the first that fails
    before, after = (excess.gather(-1, (held - k).clamp(0, count - 1)) for k in (1, 0))
    between = (before / nonzero_or_one(before - after)).clamp(0, 1) * (held > 0) * (held < count)
    return (2 * count * spacing / (held + between))[..., 0]
