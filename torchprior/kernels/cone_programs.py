"""The cone beam's Triton programs. `twins/cone.py` has the formulas.

All voxels above one point of the plane fall on the same columns. So the height runs along the
threads: a volume is `(Y, X, Z)`, and a view `(columns, rows)`. Both programs gather, and work out
the same weights, so they are adjoint and repeat exactly.

A loop over neighbours is unrolled `STEPS` or
`TAPS` at a time, for so many `ROUNDS`.
"""

import triton
import triton.language as tl


@triton.jit
def _shadow(x, y, cosine, sine, source, focus, column):
    """A voxel's width in bins, and its trapezoid: the left end, and the two boxes that make it."""
    near = 1 / (source - x * sine + y * cosine)
    slope, zoom = (x * cosine + y * sine) * near, focus * near
    a, b = zoom * tl.abs(cosine + slope * sine), zoom * tl.abs(sine - slope * cosine)
    wide, narrow = tl.maximum(a, b), tl.maximum(tl.minimum(a, b), 1e-4)
    return zoom, column + 0.5 + focus * slope - 0.5 * (wide + narrow), wide, narrow


@triton.jit
def _ramp(p, narrow):
    inside = tl.minimum(tl.maximum(p, 0), narrow)
    return inside * inside * (0.5 / narrow) + tl.maximum(p - narrow, 0)


@triton.jit
def _share(p, wide, narrow):
    """Of a trapezoid, that between `p` and `p + 1` from its left end."""
    upper, lower = tl.minimum(p + 1, wide + narrow), tl.minimum(p, wide + narrow)
    before = _ramp(lower, narrow) - _ramp(lower - wide, narrow)
    return (_ramp(upper, narrow) - _ramp(upper - wide, narrow) - before) * (1 / wide)


@triton.jit
def _overlap(start, step, at):
    return tl.maximum(tl.minimum(start + step, at + 1) - tl.maximum(start, at), 0)


@triton.jit
def back_project(
    views, turns, out, source, focus, level, row, column, depth, height, width, rows, columns,
    count, TAPS: tl.constexpr, TAP_ROUNDS: tl.constexpr, STEPS: tl.constexpr, ROUNDS: tl.constexpr,
    POINTS: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """A program takes `BLOCK` slices above `POINTS` points. `turns` is `(count, 2)`: cos, sin."""
    groups, blocks = tl.cdiv(height * width, POINTS), tl.cdiv(depth, BLOCK)
    program = tl.program_id(0)
    item = (program // groups // blocks).to(tl.int64)
    point = (program % groups * POINTS + tl.arange(0, POINTS))[:, None]
    z = (program // groups % blocks * BLOCK + tl.arange(0, BLOCK))[None, :]
    x = point % width - 0.5 * (width - 1)
    y = tl.minimum(point // width, height - 1) - 0.5 * (height - 1)
    views += item * count * columns * rows
    total = tl.zeros((POINTS, BLOCK), tl.float32)
    view = 0
    while view < count:
        cosine, sine = tl.load(turns + 2 * view), tl.load(turns + 2 * view + 1)
        zoom, left, wide, narrow = _shadow(x, y, cosine, sine, source, focus, column)
        start = row + 0.5 + (z - level - 0.5) * zoom
        lowest, first = tl.floor(start), tl.floor(left)
        lines = view * columns * rows + lowest.to(tl.int32)
        for round in range(ROUNDS * TAP_ROUNDS):
            for k in tl.static_range(STEPS):
                step = round // TAP_ROUNDS * STEPS + k
                at = lowest + step
                overlap = _overlap(start, zoom, at)
                is_hit = (overlap > 0) & (at >= 0) & (at < rows)
                line = tl.zeros((POINTS, BLOCK), tl.float32)
                for j in tl.static_range(TAPS):
                    bin = first + (round % TAP_ROUNDS * TAPS + j)
                    is_inside = (bin >= 0) & (bin < columns)
                    share = tl.where(is_inside, zoom * _share(bin - left, wide, narrow), 0)
                    offset = tl.where(is_inside, bin, 0).to(tl.int32) * rows + step
                    line += share * tl.load(views + (lines + offset), is_hit, 0)
                total += overlap * line
        view += 1
    out += item * height * width * depth
    tl.store(out + (point * depth + z), total, (point < height * width) & (z < depth))


@triton.jit
def project(
    volume, turns, out, source, focus, level, row, column, depth, height, width, rows, columns,
    count, reach, STEPS: tl.constexpr, BINS: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """A program takes `BLOCK` rows of `BINS` columns, and walks along their wedge of the volume.

    `reach` bounds half the width of a shadow.
    """
    groups, blocks = tl.cdiv(columns, BINS), tl.cdiv(rows, BLOCK)
    program = tl.program_id(0)
    item = (program // groups // count // blocks).to(tl.int64)
    view, first = program // groups % count, program % groups * BINS
    bins = (first + tl.arange(0, BINS))[:, None]
    own = (program // groups // count % blocks * BLOCK + tl.arange(0, BLOCK))[None, :]
    cosine, sine = tl.load(turns + 2 * view), tl.load(turns + 2 * view + 1)
    volume += item * height * width * depth

    # The ray of a slope s is the line x (cos + s sin) + y (sin - s cos) = s source.
    low, high = (
        (first - 0.5 - reach - column) / focus,
        (first + BINS - 0.5 + reach - column) / focus,
    )
    middle = 0.5 * (low + high)
    by_rows = tl.abs(cosine + middle * sine) >= tl.abs(sine - middle * cosine)
    low_x, low_y = cosine + low * sine, sine - low * cosine
    high_x, high_y = cosine + high * sine, sine - high * cosine
    low_across, high_across = tl.where(by_rows, low_x, low_y), tl.where(by_rows, high_x, high_y)
    low_along, high_along = tl.where(by_rows, low_y, low_x), tl.where(by_rows, high_y, high_x)
    is_bounded = low_across * high_across > 0
    low_across = tl.where(is_bounded, low_across, 1)
    high_across = tl.where(is_bounded, high_across, 1)
    length, breadth = tl.where(by_rows, height, width), tl.where(by_rows, width, height)

    total = tl.zeros((BINS, BLOCK), tl.float32)
    outer = 0
    while outer < length:
        along = outer - 0.5 * (length - 1)
        a = (low * source - along * low_along) / low_across + 0.5 * (breadth - 1)
        b = (high * source - along * high_along) / high_across + 0.5 * (breadth - 1)
        nearest = tl.minimum(tl.maximum(tl.ceil(tl.minimum(a, b)), 0), breadth)
        farthest = tl.maximum(tl.minimum(tl.floor(tl.maximum(a, b)), breadth - 1), -1)
        inner = tl.where(is_bounded, nearest.to(tl.int32), 0)
        last = tl.where(is_bounded, farthest.to(tl.int32), breadth - 1)
        while inner <= last:
            i, j = tl.where(by_rows, outer, inner), tl.where(by_rows, inner, outer)
            x, y = j - 0.5 * (width - 1), i - 0.5 * (height - 1)
            zoom, left, wide, narrow = _shadow(x, y, cosine, sine, source, focus, column)
            size = 1 / zoom
            start = level + 0.5 + (own - row - 0.5) * size
            lowest = tl.floor(start)
            voxels = (i * width + j) * depth + lowest.to(tl.int32)
            line = tl.zeros((1, BLOCK), tl.float32)
            for step in range(STEPS):
                at = lowest + step
                overlap = _overlap(start, size, at)
                is_hit = (overlap > 0) & (at >= 0) & (at < depth)
                line += overlap * tl.load(volume + (voxels + step), is_hit, 0)
            total += zoom * zoom * _share(bins - left, wide, narrow) * line
            inner += 1
        outer += 1
    out += item * count * columns * rows
    tl.store(out + ((view * columns + bins) * rows + own), total, (bins < columns) & (own < rows))
