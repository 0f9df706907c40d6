"""The kernels' Triton programs, which `cuda.py` launches.

A program takes `BLOCK` samples of one item. Arrays that items share come with their `repeats` and
`count`, as in `shapes.shared`. A signal has a depth, a height and a width; complex ones have two
`PARTS`, which lie side by side.
"""

import inspect

import triton
import triton.language as tl


def _with_shared(program):
    """Triton would compile again whenever a `repeats` or a `count` is 1 or a multiple of 16."""
    names = [v for v in inspect.signature(program).parameters if v.endswith(("repeats", "count"))]
    return triton.jit(program, do_not_specialize=names)


@triton.jit
def _place(n, BLOCK: tl.constexpr):
    """This program's item, and its samples among the item's `n`."""
    program, blocks = tl.program_id(0), (n + BLOCK - 1) // BLOCK
    # A GPU divides 64-bit numbers slowly, and only an item's start needs them.
    return (program // blocks).to(tl.int64), program % blocks * BLOCK + tl.arange(0, BLOCK)


@triton.jit
def _block(values, repeats, count, item, size):
    return values + (item.to(tl.int32) // repeats % count).to(tl.int64) * size


@triton.jit
def _beside(i, stride, size, STEP: tl.constexpr):
    """The sample `STEP` further round the axis that has this `stride` and `size`."""
    place = i // stride % size
    is_past = (place + STEP < 0) | (place + STEP >= size)
    return i + tl.where(is_past, STEP * (1 - size), STEP) * stride


@triton.jit
def _axis(depth, height, width, K: tl.constexpr):
    """The stride and the size of axis `K`, counted from the last."""
    stride, size = width * 0 + 1, width
    if K == 1:
        stride, size = width, height
    if K == 2:
        stride, size = width * height, depth
    return stride, size


@_with_shared
def sums(
    a, a_repeats, a_count, b, b_repeats, b_count, weights, out, n,
    WHAT: tl.constexpr, SHARES: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """`SHARES` partial sums for each item: of `a b`, `log(a) / n` or `weights a / (a + b)`."""
    program = tl.program_id(0).to(tl.int64)
    item, first = program // SHARES, tl.program_id(0) % SHARES * BLOCK
    a, b = _block(a, a_repeats, a_count, item, n), _block(b, b_repeats, b_count, item, n)
    total = tl.zeros((BLOCK,), tl.float32)
    while first < n:
        i = first + tl.arange(0, BLOCK)
        own = tl.load(a + i, i < n, 1)
        if WHAT == 0:
            total += own * tl.load(b + i, i < n, 0)
        elif WHAT == 1:
            total += tl.log(own) / n
        else:
            whole = own + tl.load(b + i, i < n, 0)
            total += tl.load(weights + i, i < n, 0) * own / tl.where(whole == 0, 1, whole)
        first += SHARES * BLOCK
    tl.store(out + program, tl.sum(total))


@triton.jit
def descend(
    x, r, p, q, rz, least, active, steps, parts, new_x, new_r, new_active, new_steps, n,
    SHARES: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    item, i = _place(n, BLOCK)
    curvature, own = (
        tl.sum(tl.load(parts + item * SHARES + tl.arange(0, SHARES))),
        tl.load(rz + item),
    )
    goes_on = (tl.load(active + item) != 0) & (curvature > 0) & (own > tl.load(least + item))
    step, at = tl.where(goes_on, own / tl.where(goes_on, curvature, 1), 0), item * n + i
    tl.store(new_x + at, tl.load(x + at, i < n) + step * tl.load(p + at, i < n), i < n)
    tl.store(new_r + at, tl.load(r + at, i < n) - step * tl.load(q + at, i < n), i < n)
    if tl.min(i) == 0:
        tl.store(new_active + item, goes_on)
        tl.store(new_steps + item, tl.load(steps + item) + goes_on.to(tl.int64))


@triton.jit
def turn(p, z, rz, active, parts, new_p, new_rz, n, SHARES: tl.constexpr, BLOCK: tl.constexpr):
    item, i = _place(n, BLOCK)
    new, goes_on = (
        tl.sum(tl.load(parts + item * SHARES + tl.arange(0, SHARES))),
        tl.load(active + item) != 0,
    )
    step, at = tl.where(goes_on, new / tl.where(goes_on, tl.load(rz + item), 1), 0), item * n + i
    tl.store(new_p + at, tl.load(z + at, i < n) + step * tl.load(p + at, i < n), i < n)
    if tl.min(i) == 0:
        tl.store(new_rz + item, new)


@triton.jit
def check(
    z_parts, x_parts, reference, target, active, residual, new_active,
    HAS_BOUND: tl.constexpr, SHARES: tl.constexpr,
):  # fmt: skip
    item = tl.program_id(0).to(tl.int64)
    shares, size = item * SHARES + tl.arange(0, SHARES), tl.load(reference + item)
    if HAS_BOUND:
        bound = tl.sqrt(tl.sum(tl.load(x_parts + shares)))
        size = tl.where((bound > 0) & (bound < size), bound, size)
    own = tl.sqrt(tl.sum(tl.load(z_parts + shares))) / size
    tl.store(residual + item, own)
    tl.store(new_active + item, (tl.load(active + item) != 0) & (own > tl.load(target + item)))


@_with_shared
def multiply(
    x, factor, repeats, count, base, out, n,
    IS_REAL: tl.constexpr, HAS_BASE: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    item, i = _place(n, BLOCK)
    pairs, inside = 2 * i[:, None] + tl.arange(0, 2)[None, :], i[:, None] < n
    values = tl.load(x + 2 * item * n + pairs, inside)
    if IS_REAL:
        values *= tl.load(_block(factor, repeats, count, item, n) + i, i < n)[:, None]
    else:
        a, b = tl.split(values)
        c, d = tl.split(tl.load(_block(factor, repeats, count, item, 2 * n) + pairs, inside))
        values = tl.join(a * c - b * d, a * d + b * c)
    if HAS_BASE:
        values += tl.load(base + 2 * item * n + pairs, inside)
    tl.store(out + 2 * item * n + pairs, values, inside)


@triton.jit
def symmetrize(x, depth, height, width, BLOCK: tl.constexpr):
    """Of a sample and its mirror image, the first writes both. `width` is the signal's."""
    ends, half = 2 - width % 2, width // 2 + 1
    item, i = _place(depth * height * ends, BLOCK)
    row, column = i // ends, i % ends * (half - 1)
    mirror = (depth - row // height) % depth * height + (height - row % height) % height
    is_first = (row < depth * height) & (row <= mirror)
    x += 2 * item * depth * height * half
    own, other = x + 2 * (row * half + column), x + 2 * (mirror * half + column)
    real = 0.5 * (tl.load(own, is_first) + tl.load(other, is_first))
    imaginary = 0.5 * (tl.load(own + 1, is_first) - tl.load(other + 1, is_first))
    tl.store(own, real, is_first)
    tl.store(own + 1, imaginary, is_first)
    tl.store(other, real, is_first)
    tl.store(other + 1, -imaginary, is_first)


@triton.jit
def weigh_columns(x, out, n, width, scale, paired, BLOCK: tl.constexpr):
    _, i = _place(n, BLOCK)
    column = i // 2 % (width // 2 + 1)
    factor = tl.where((column > 0) & (2 * column != width), scale * paired, scale)
    tl.store(out + i, factor * tl.load(x + i, i < n), i < n)


@_with_shared
def stencil(
    x, w, w_repeats, w_count, diagonal, d_repeats, d_count, base, out, depth, height, width,
    NDIM: tl.constexpr, PARTS: tl.constexpr, HAS_DIAGONAL: tl.constexpr, HAS_BASE: tl.constexpr,
    BLOCK: tl.constexpr,
):  # fmt: skip
    n = depth * height * width
    item, j = _place(PARTS * n, BLOCK)
    i, inside = j // PARTS, j < PARTS * n
    x, w = x + item * PARTS * n + j % PARTS, _block(w, w_repeats, w_count, item, NDIM * n)
    own, total = tl.load(x + PARTS * i, inside), tl.zeros((BLOCK,), tl.float32)
    if HAS_BASE:
        total += tl.load(base + item * PARTS * n + j, inside)
    if HAS_DIAGONAL:
        total += own * tl.load(_block(diagonal, d_repeats, d_count, item, n) + i, inside)
    for k in tl.static_range(NDIM):
        stride, size = _axis(depth, height, width, k)
        before, after = _beside(i, stride, size, -1), _beside(i, stride, size, 1)
        along = w + (NDIM - 1 - k) * n
        total += tl.load(along + i, inside) * (own - tl.load(x + PARTS * after, inside))
        total += tl.load(along + before, inside) * (own - tl.load(x + PARTS * before, inside))
    tl.store(out + item * PARTS * n + j, total, inside)


@triton.jit
def stencil_diagonal(
    w, out, damping, depth, height, width,
    NDIM: tl.constexpr, IN_LEVEL: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """`IN_LEVEL`, `w` is a level of multigrid, and gets its smoother."""
    n = depth * height * width
    item, i = _place(n, BLOCK)
    w, total = w + item * (NDIM + 2 * IN_LEVEL) * n, tl.zeros((BLOCK,), tl.float32)
    for k in tl.static_range(NDIM):
        stride, size = _axis(depth, height, width, k)
        along = w + (NDIM - 1 - k) * n
        total += tl.load(along + i, i < n) + tl.load(along + _beside(i, stride, size, -1), i < n)
    if IN_LEVEL:
        total += tl.load(w + NDIM * n + i, i < n)
        tl.store(w + (NDIM + 1) * n + i, damping / tl.where(total == 0, 1, total), i < n)
    else:
        tl.store(out + item * n + i, total, i < n)


@triton.jit
def _child(i, depth, height, width, K: tl.constexpr):
    """Of the eight fine samples of the coarse `i`, the coordinates of the `K`-th, and if it is."""
    across, down = (width + 1) // 2, (height + 1) // 2
    z, y = i // across // down * 2 + K // 4, i // across % down * 2 + K // 2 % 2
    x = i % across * 2 + K % 2
    return z, y, x, (z < depth) & (y < height) & (x < width)


@triton.jit
def coarsen(level, out, factor, depth, height, width, NDIM: tl.constexpr, BLOCK: tl.constexpr):
    n, m = depth * height * width, ((depth + 1) // 2) * ((height + 1) // 2) * ((width + 1) // 2)
    item, i = _place(m, BLOCK)
    for part in tl.static_range(NDIM + 1):
        total = tl.zeros((BLOCK,), tl.float32)
        for k in tl.static_range(2**NDIM):
            z, y, x, counts = _child(i, depth, height, width, k)
            at = (z * height + y) * width + x
            if part < NDIM:  # only the last of a group borders on the next one
                stride, size = _axis(depth, height, width, NDIM - 1 - part)
                place = at // stride % size
                counts = counts & ((place % 2 == 1) | (place == size - 1))
            total += tl.load(level + (item * (NDIM + 2) + part) * n + at, counts, 0)
        if part < NDIM:
            stride, size = _axis(depth, height, width, NDIM - 1 - part)
            total *= tl.where(size > 2, factor, 0.0)  # a single group has no neighbour
        tl.store(out + (item * (NDIM + 2) + part) * m + i, total, i < m)


@triton.jit
def _guess(r, smoother, coarse, i, inside, height, width, IS_UP: tl.constexpr):
    """The first Jacobi step; on the way up, with the coarse grid's correction."""
    z = tl.load(smoother + i, inside, 0) * tl.load(r + i, inside, 0)
    if IS_UP:
        row = i // width // height // 2 * ((height + 1) // 2) + i // width % height // 2
        z += tl.load(coarse + row * ((width + 1) // 2) + i % width // 2, inside, 0)
    return z


@triton.jit
def _residual(
    r, level, coarse, i, inside, depth, height, width, NDIM: tl.constexpr, IS_UP: tl.constexpr
):
    """`_guess`, and what it leaves of `r`."""
    n = depth * height * width
    smoother = level + (NDIM + 1) * n
    own = _guess(r, smoother, coarse, i, inside, height, width, IS_UP)
    left = tl.load(r + i, inside, 0) - tl.load(level + NDIM * n + i, inside, 0) * own
    for k in tl.static_range(NDIM):
        stride, size = _axis(depth, height, width, k)
        before, after = _beside(i, stride, size, -1), _beside(i, stride, size, 1)
        along = level + (NDIM - 1 - k) * n
        ahead = _guess(r, smoother, coarse, after, inside, height, width, IS_UP)
        behind = _guess(r, smoother, coarse, before, inside, height, width, IS_UP)
        left -= tl.load(along + i, inside, 0) * (own - ahead)
        left -= tl.load(along + before, inside, 0) * (own - behind)
    return own, left


@_with_shared
def down(
    r, level, repeats, count, out, depth, height, width, NDIM: tl.constexpr, BLOCK: tl.constexpr
):
    """The coarse grid's right-hand side."""
    n, m = depth * height * width, ((depth + 1) // 2) * ((height + 1) // 2) * ((width + 1) // 2)
    item, i = _place(m, BLOCK)
    level, total = (
        _block(level, repeats, count, item, (NDIM + 2) * n),
        tl.zeros((BLOCK,), tl.float32),
    )
    for k in tl.static_range(2**NDIM):
        z, y, x, inside = _child(i, depth, height, width, k)
        at = (z * height + y) * width + x
        _, left = _residual(r + item * n, level, r, at, inside, depth, height, width, NDIM, False)
        total += left
    tl.store(out + item * m + i, total, i < m)


@_with_shared
def up(
    r,
    level,
    repeats,
    count,
    coarse,
    out,
    depth,
    height,
    width,
    NDIM: tl.constexpr,
    BLOCK: tl.constexpr,
):
    """The cycle's result on this grid, from that on the `coarse` one."""
    n, m = depth * height * width, ((depth + 1) // 2) * ((height + 1) // 2) * ((width + 1) // 2)
    item, i = _place(n, BLOCK)
    level, coarse = _block(level, repeats, count, item, (NDIM + 2) * n), coarse + item * m
    own, left = _residual(r + item * n, level, coarse, i, i < n, depth, height, width, NDIM, True)
    tl.store(out + item * n + i, own + tl.load(level + (NDIM + 1) * n + i, i < n) * left, i < n)


@triton.jit
def energy(
    x,
    gains,
    out,
    depth,
    height,
    width,
    NDIM: tl.constexpr,
    PARTS: tl.constexpr,
    BLOCK: tl.constexpr,
):
    n = depth * height * width
    item, i = _place(n, BLOCK)
    x += item * PARTS * n
    for k in tl.static_range(NDIM):
        stride, size = _axis(depth, height, width, k)
        after, total = _beside(i, stride, size, 1), tl.zeros((BLOCK,), tl.float32)
        for part in tl.static_range(PARTS):
            step = tl.load(x + PARTS * after + part, i < n) - tl.load(x + PARTS * i + part, i < n)
            total += step * step
        gain = tl.load(gains + NDIM - 1 - k)
        tl.store(out + (item * NDIM + NDIM - 1 - k) * n + i, gain * total, i < n)


@triton.jit
def smooth(x, out, depth, height, width, NDIM: tl.constexpr, BLOCK: tl.constexpr):
    n = depth * height * width
    item, i = _place(n, BLOCK)
    total = tl.zeros((BLOCK,), tl.float32)
    for tap in tl.static_range(3**NDIM):
        at, weight = i, 1.0
        for k in tl.static_range(NDIM):
            stride, size = _axis(depth, height, width, k)
            at = _beside(at, stride, size, tap // 3**k % 3 - 1)
            weight *= 0.25 * (1 + tap // 3**k % 3 % 2)
        total += weight * tl.load(x + item * n + at, i < n)
    tl.store(out + item * n + i, total, i < n)


@_with_shared
def expected(energy, theta, repeats, count, weights, others, share, out, n, BLOCK: tl.constexpr):
    item, i = _place(n, BLOCK)
    precision = tl.load(_block(theta, repeats, count, item, n) + i, i < n, 1) + tl.load(
        others + item
    )
    own = tl.load(weights + item) * tl.load(energy + item * n + i, i < n)
    tl.store(out + item * n + i, own + share / precision, i < n)


@triton.jit
def power(x, floor, unit, exponent, gain, out, n, BLOCK: tl.constexpr):
    _, i = _place(n, BLOCK)
    base = (floor + tl.load(x + i, i < n, 1)) / unit
    tl.store(out + i, gain * tl.exp(exponent * tl.log(base)), i < n)


@triton.jit
def _tap(
    cells, fractions, pieces, point, inside, tap, stride, length,
    WRAPS: tl.constexpr, TERMS: tl.constexpr,
):  # fmt: skip
    """The offset and the weight of a `tap` along one axis."""
    near = tl.load(cells + point, inside, 0) + tap
    if WRAPS:
        near = tl.where(near < length, near, near - length)
    fraction = tl.load(fractions + point, inside, 0)
    weight = tl.load(pieces + tap * TERMS) * fraction
    for term in tl.static_range(1, TERMS - 1):
        weight = (weight + tl.load(pieces + tap * TERMS + term)) * fraction
    weight += tl.load(pieces + tap * TERMS + TERMS - 1)
    return stride * tl.minimum(tl.maximum(near, 0), length - 1), weight


@triton.jit
def interpolate(
    grid, values, origins, cells, fractions, pieces, count, size,
    plane_stride, line_stride, stride, depth, height, width,
    NDIM: tl.constexpr, WRAPS: tl.constexpr, TAPS: tl.constexpr, TERMS: tl.constexpr,
    LANES: tl.constexpr, PARTS: tl.constexpr, TRANSPOSE: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """A point's taps along the last axis lie side by side in `LANES`, as they do in memory."""
    item, j = _place(PARTS * count, BLOCK)
    inside = (j < PARTS * count)[:, None]
    point = (j // PARTS)[:, None]
    lanes = tl.arange(0, LANES)[None, :]
    is_tap = inside & (lanes < TAPS)
    offsets, weights = _tap(
        cells, fractions, pieces, (NDIM - 1) * count + point, inside, tl.minimum(lanes, TAPS - 1),
        stride, width, WRAPS, TERMS,
    )  # fmt: skip
    offsets += tl.load(origins + point, inside, 0)
    values += item * PARTS * count
    sums = tl.zeros((BLOCK, LANES), tl.float32)
    if TRANSPOSE:
        sums = weights * tl.load(values + j[:, None], inside, 0)
    for line in range(TAPS ** (NDIM - 1)):
        near = offsets
        share = tl.full((BLOCK, 1), 1, tl.float32)
        if NDIM > 1:
            offset, weight = _tap(
                cells, fractions, pieces, (NDIM - 2) * count + point, inside, line % TAPS,
                line_stride, height, WRAPS, TERMS,
            )  # fmt: skip
            near += offset
            share *= weight
        if NDIM > 2:
            offset, weight = _tap(
                cells, fractions, pieces, point, inside, line // TAPS, plane_stride, depth, WRAPS,
                TERMS,
            )  # fmt: skip
            near += offset
            share *= weight
        cell = grid + (item * size + near) * PARTS + (j % PARTS)[:, None]
        if TRANSPOSE:
            tl.atomic_add(cell, share * sums, is_tap, sem="relaxed")
        else:
            sums += share * tl.load(cell, is_tap, 0)
    if not TRANSPOSE:
        tl.store(values + j, tl.sum(weights * sums, 1), j < PARTS * count)
