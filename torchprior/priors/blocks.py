"""Images as blocks of 2 × 2 pixels, and fast 8 × 8 filters with one output a block."""

import torch
from torch import Tensor
from torch.nn import functional

from torchprior.operators import borders
from torchprior.operators.structure import Maps

SIZE = 8
REACH = SIZE // 2 - 1  # how far a filter passes its block on each side


def to_blocks(rows: Tensor, repeat: bool = False) -> Tensor:
    """`(..., C, H, W)` to `(..., 4 C, H / 2, W / 2)`.

    An odd size leaves the last blocks half empty. They are filled with zeros or, with `repeat`,
    from the blocks before. Channels lie last in memory, so this moves whole pixels and is quick.
    """
    pixels = rows.movedim(-3, -1)
    for axis in (-3, -2):
        if pixels.shape[axis] % 2:
            filler = pixels.narrow(axis, max(0, pixels.shape[axis] - 2), 1)
            pixels = torch.cat([pixels, filler if repeat else torch.zeros_like(filler)], axis)
    blocks = pixels.unflatten(-2, (-1, 2)).unflatten(-4, (-1, 2)).transpose(-4, -3)
    return blocks.contiguous().flatten(-3).movedim(-1, -3)


def from_blocks(blocks: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The inverse of `to_blocks`, for images of `shape`."""
    pixels = blocks.movedim(-3, -1).unflatten(-1, (2, 2, -1)).transpose(-4, -3).contiguous()
    rows = pixels.flatten(-3, -2).flatten(-4, -3).movedim(-1, -3)
    if rows.shape[-2:] == shape:
        return rows
    return rows[..., : shape[0], : shape[1]]


def _channels_last(x: Tensor) -> Tensor:
    return x.movedim(1, -1).contiguous().movedim(-1, 1)  # `vmap` refuses a memory format


def convolution(filters: Tensor, shape: tuple[int, int]) -> Maps:
    """Each filter at every second pixel: real `(..., H, W)` to `(..., filters, H / 2, W / 2)`."""
    margins = [(-2, REACH, REACH + shape[0] % 2), (-1, REACH, REACH + shape[1] % 2)]
    height, width = (size + size % 2 + 2 * REACH for size in shape)
    # By default cuDNN's convolutions keep three digits, too few for CG. Matrix products keep all.
    if filters.device.type == "cpu":
        method = by_convolutions
    else:
        method = by_products
    inner = method(filters, height, width)

    def forward(x: Tensor) -> Tensor:
        out = inner.forward(borders.extend(x, margins).reshape(-1, 1, height, width))
        return out.reshape(*x.shape[:-2], *out.shape[1:])

    def adjoint(y: Tensor) -> Tensor:
        x = inner.adjoint(y.reshape(-1, *y.shape[-3:]))
        return borders.fold(x, margins).reshape(*y.shape[:-3], *shape)

    return Maps(forward, adjoint)


def by_convolutions(filters: Tensor, height: int, width: int) -> Maps:
    """The filters on extended images, `(N, 1, height, width)`.

    Convolutions from one channel or to one are up to ten times slower than those between many. So
    both directions treat the pixels of a block as channels.
    """
    analysis = _channels_last(functional.pixel_unshuffle(filters[:, None], 2))
    # Pixel 4 i + a - 2 gets tap a + 6 - 2 m of the filters at block 2 i + m - 4.
    taps = functional.pad(filters, (2, 2, 2, 2)).unfold(1, 4, 2).unfold(2, 4, 2).flip(1, 2)
    synthesis = _channels_last(taps.permute(3, 4, 0, 1, 2).flatten(0, 1))

    def forward(x: Tensor) -> Tensor:
        return functional.conv2d(_channels_last(functional.pixel_unshuffle(x, 2)), analysis)

    def adjoint(y: Tensor) -> Tensor:
        out = functional.conv2d(y, synthesis, stride=2, padding=4)
        x = out.unflatten(1, (4, 4)).permute(0, 3, 1, 4, 2).flatten(3).flatten(1, 2)
        return x[:, None, 2 : 2 + height, 2 : 2 + width]

    return Maps(forward, adjoint)


def by_products(filters: Tensor, height: int, width: int) -> Maps:
    """The same maps as `by_convolutions`, from patches and matrix products."""
    matrix = filters.flatten(1)
    blocks = (height // 2 - REACH, width // 2 - REACH)
    return Maps(
        lambda x: (matrix @ functional.unfold(x, SIZE, stride=2)).unflatten(-1, blocks),
        lambda y: functional.fold(matrix.mT @ y.flatten(2), (height, width), SIZE, stride=2),
    )
