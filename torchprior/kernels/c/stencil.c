/* Loops over each sample's neighbours on a periodic grid of one to three axes. */
#include "common.h"

typedef struct {
    Size ndim, depth, height, width;
} Grid;

INLINE Size samples(Grid g) { return g.depth * g.height * g.width; }

/* The offsets, in samples, from a row to those before and after it along the other axes. */
typedef struct {
    Size before[2], after[2];
} Beside;

INLINE Beside beside(Grid g, Size row) {
    Size z = row / g.height, y = row % g.height, plane = g.height * g.width;
    return (Beside){
        {(y ? -1 : g.height - 1) * g.width, (z ? -1 : g.depth - 1) * plane},
        {(y + 1 < g.height ? 1 : -y) * g.width, (z + 1 < g.depth ? 1 : -z) * plane}};
}

/* Runs the statements for each sample `j` of a row, between `left` and `right`. The last vector
   overlaps the one before, so they may not read what they write. */
#define ALONG_ROW(n, ...) \
    for (Size j = 0; j < (n); j += (n) - 2 < LANES || j ? 1 : (n) - 1) { \
        Size left = j ? j - 1 : (n) - 1, right = j + 1 < (n) ? j + 1 : 0; \
        (void)left; \
        __VA_ARGS__ \
    } \
    for (Size next = 1; (n) - 2 >= LANES && next < (n) - 1; next += LANES) { \
        Size from = smaller(next, (n) - 1 - LANES); \
        SIMD for (Size lane = 0; lane < LANES; lane++) { \
            Size j = from + lane, left = j - 1, right = j + 1; \
            (void)left; \
            __VA_ARGS__ \
        } \
    }

/* Runs the statements for each `row` of each `item`. It starts at the item's sample `at`. */
#define EACH_ROW(items, g, ...) \
    PARALLEL(task, (items) * g.depth * g.height, (items) * samples(g)) { \
        Size item = task / (g.depth * g.height), row = task % (g.depth * g.height); \
        Size at = row * g.width; \
        __VA_ARGS__ \
    }

/* Calls `function` with constants, so that the compiler writes one loop for each case. */
#define FOR_NDIM(ndim, function, ...) \
    (ndim == 1 ? function(1, __VA_ARGS__) : ndim == 2 ? function(2, __VA_ARGS__) : function(3, __VA_ARGS__))

INLINE void stencil_row_of(int ndim, int parts, Grid g, Beside b, const float *x, const float *w,
                           const float *diagonal, float *restrict out) {
    Size n = samples(g);
    const float *along = w + (ndim - 1) * n;
    ALONG_ROW(g.width,
        PRAGMA(GCC unroll 2) for (int c = 0; c < parts; c++) {
            float own = x[parts * j + c];
            float sum = diagonal[j] * own + along[j] * (own - x[parts * right + c]) +
                        along[left] * (own - x[parts * left + c]);
            PRAGMA(GCC unroll 2) for (int k = 0; k < ndim - 1; k++) {
                const float *across = along - (k + 1) * n;
                sum += across[j] * (own - x[parts * (j + b.after[k]) + c]) +
                       across[j + b.before[k]] * (own - x[parts * (j + b.before[k]) + c]);
            }
            out[parts * j + c] = sum;
        })
}

/* One row of (diag(diagonal) + Tᴴ diag(w) T) x. Each array is given from that row on. */
static void stencil_row(int parts, Grid g, Size row, const float *x, const float *w,
                        const float *diagonal, float *out) {
    Beside b = beside(g, row);
    if (parts == 1) FOR_NDIM(g.ndim, stencil_row_of, 1, g, b, x, w, diagonal, out);
    else FOR_NDIM(g.ndim, stencil_row_of, 2, g, b, x, w, diagonal, out);
}

/* Without a diagonal, `zeros` is one row of them. */
void stencil(Size threads, Size items, const Grid *grid, Size parts, const float *x, const Shared *w,
             const Shared *diagonal, const float *zeros, const float *base, float *out) {
    Grid g = *grid;
    Size n = samples(g);
    EACH_ROW(items, g,
        Size place = parts * (item * n + at);
        stencil_row(parts, g, row, x + place, block(w, item, g.ndim * n) + at,
                    diagonal ? block(diagonal, item, n) + at : zeros, out + place);
        if (base) {
            SIMD for (Size j = place; j < place + parts * g.width; j++) out[j] += base[j];
        })
}

INLINE void energy_row(int parts, Size n, const float *x, const float *other, int is_along,
                       float gain, float *restrict out) {
    ALONG_ROW(n,
        float sum = 0;
        PRAGMA(GCC unroll 2) for (int c = 0; c < parts; c++) {
            float step = other[parts * (is_along ? right : j) + c] - x[parts * j + c];
            sum += step * step;
        }
        out[j] = gain * sum;)
}

void energy(Size threads, Size items, const Grid *grid, Size parts, const float *x,
            const float *gains, float *out) {
    Grid g = *grid;
    Size n = samples(g);
    EACH_ROW(items, g,
        Beside b = beside(g, row);
        const float *own = x + parts * (item * n + at);
        for (int axis = 0; axis < g.ndim; axis++) {
            float *to = out + (item * g.ndim + axis) * n + at, gain = gains[axis];
            int k = g.ndim - 2 - axis;
            if (k < 0 && parts == 1) energy_row(1, g.width, own, own, 1, gain, to);
            else if (k < 0) energy_row(2, g.width, own, own, 1, gain, to);
            else if (parts == 1) energy_row(1, g.width, own, own + b.after[k], 0, gain, to);
            else energy_row(2, g.width, own, own + 2 * b.after[k], 0, gain, to);
        })
}

INLINE void diagonal_row(int ndim, Grid g, Beside b, const float *w, float *restrict out) {
    Size n = samples(g);
    const float *along = w + (ndim - 1) * n;
    ALONG_ROW(g.width,
        (void)right;
        float sum = along[j] + along[left];
        PRAGMA(GCC unroll 2) for (int k = 0; k < ndim - 1; k++)
            sum += along[j - (k + 1) * n] + along[j - (k + 1) * n + b.before[k]];
        out[j] = sum;)
}

void stencil_diagonal(Size threads, Size items, const Grid *grid, const float *w, float *out) {
    Grid g = *grid;
    Size n = samples(g);
    EACH_ROW(items, g,
        FOR_NDIM(g.ndim, diagonal_row, g, beside(g, row), w + item * g.ndim * n + at,
                 out + item * n + at);)
}

INLINE float tent(const float *x, Size left, Size j, Size right) {
    return 0.25f * (x[left] + x[right]) + 0.5f * x[j];
}

INLINE float tent_across(int ndim, const float *x, Beside b, Size left, Size j, Size right) {
    float own = tent(x, left, j, right);
    if (ndim == 1) return own;
    return 0.5f * own +
           0.25f * (tent(x + b.before[0], left, j, right) + tent(x + b.after[0], left, j, right));
}

INLINE void smooth_row(int ndim, Size n, Beside b, const float *x, float *restrict out) {
    ALONG_ROW(n,
        float own = tent_across(ndim, x, b, left, j, right);
        if (ndim == 3)
            own = 0.5f * own + 0.25f * (tent_across(2, x + b.before[1], b, left, j, right) +
                                        tent_across(2, x + b.after[1], b, left, j, right));
        out[j] = own;)
}

void smooth(Size threads, Size items, const Grid *grid, const float *x, float *out) {
    Grid g = *grid;
    EACH_ROW(items, g,
        Size place = item * samples(g) + at;
        FOR_NDIM(g.ndim, smooth_row, g.width, beside(g, row), x + place, out + place);)
}

/* Multigrid. A level holds, for each item, its weights, its diagonal and its smoother. */
INLINE Grid coarser(Grid g) {
    return (Grid){g.ndim, (g.depth + 1) / 2, (g.height + 1) / 2, (g.width + 1) / 2};
}

/* `work` has room, for each item, for one array of each level and two of the next. */
void cycle(Size threads, Size items, const Grid *grid, const Shared *level, const float *r,
           float *work, float *out) {
    Grid g = *grid, c = coarser(g);
    Size n = samples(g), m = samples(c), held = (g.ndim + 2) * n;
    float *z = n == 1 ? out : work, *coarse_r = work + items * n, *coarse_z = coarse_r + items * m;
    EACH_CHUNK(items, n,
        const float *smoother = block(level, item, held) + (g.ndim + 1) * n + first;
        SIMD for (Size j = 0; j < size; j++) z[at + j] = smoother[j] * r[at + j];)
    if (n == 1) return;

    EACH_ROW(items, c,
        float *to = coarse_r + item * m + at;
        memset(to, 0, 4 * c.width);
        for (Size k = row / c.height * 2; k < smaller(row / c.height * 2 + 2, g.depth); k++)
            for (Size y = row % c.height * 2; y < smaller(row % c.height * 2 + 2, g.height); y++) {
                Size fine = k * g.height + y, place = item * n + fine * g.width;
                const float *w = block(level, item, held) + fine * g.width, *own = r + place;
                float *image = out + place;
                stencil_row(1, g, fine, z + place, w, w + g.ndim * n, image);
                SIMD for (Size j = 0; j < g.width / 2; j++)
                    to[j] += (own[2 * j] - image[2 * j]) + (own[2 * j + 1] - image[2 * j + 1]);
                if (g.width % 2) to[c.width - 1] += own[g.width - 1] - image[g.width - 1];
            })
    cycle(threads, items, &c, level + 1, coarse_r, coarse_z + items * m, coarse_z);
    EACH_ROW(items, g,
        Size coarse = row / g.height / 2 * c.height + row % g.height / 2;
        const float *from = coarse_z + item * m + coarse * c.width;
        float *to = z + item * n + at;
        SIMD for (Size j = 0; j < g.width / 2; j++) {
            to[2 * j] += from[j];
            to[2 * j + 1] += from[j];
        }
        if (g.width % 2) to[g.width - 1] += from[c.width - 1];)
    EACH_ROW(items, g,
        Size place = item * n + at;
        const float *w = block(level, item, held) + at, *smoother = w + (g.ndim + 1) * n;
        stencil_row(1, g, row, z + place, w, w + g.ndim * n, out + place);
        SIMD for (Size j = 0; j < g.width; j++)
            out[place + j] = z[place + j] + smoother[j] * (r[place + j] - out[place + j]);)
}

/* Fills in the smoother of a level. */
void finish_level(Size threads, Size items, const Grid *grid, float damping, float *level) {
    Grid g = *grid;
    Size n = samples(g);
    EACH_ROW(items, g,
        float *w = level + item * (g.ndim + 2) * n + at, *own = w + g.ndim * n, *smoother = own + n;
        FOR_NDIM(g.ndim, diagonal_row, g, beside(g, row), w, smoother);
        SIMD for (Size j = 0; j < g.width; j++) {
            float whole = smoother[j] + own[j];
            smoother[j] = damping / (whole + (whole == 0));
        })
}

/* The weights and the diagonal of the next level. */
void coarsen(Size threads, Size items, const Grid *grid, float factor, const float *level, float *out) {
    Grid g = *grid, c = coarser(g);
    Size n = samples(g), m = samples(c), lengths[] = {c.depth, c.height, c.width};
    EACH_ROW(items * (g.ndim + 1), c,
        Size part = item % (g.ndim + 1), first = item / (g.ndim + 1) * (g.ndim + 2) + part;
        Size along = part + 3 - g.ndim; /* 3 stands for the diagonal */
        Size z = row / c.height * 2, y = row % c.height * 2;
        Size z_end = smaller(z + 2, g.depth), y_end = smaller(y + 2, g.height);
        float *to = out + first * m + at, gain = along == 3 ? 1 : lengths[along] > 1 ? factor : 0;
        memset(to, 0, 4 * c.width);
        for (Size k = along == 0 ? z_end - 1 : z; k < z_end; k++)
            for (Size i = along == 1 ? y_end - 1 : y; i < y_end; i++) {
                const float *from = level + first * n + (k * g.height + i) * g.width;
                float inner = along == 2 ? 0 : gain;
                SIMD for (Size j = 0; j < g.width / 2; j++) to[j] += inner * from[2 * j] + gain * from[2 * j + 1];
                if (g.width % 2) to[c.width - 1] += gain * from[g.width - 1];
            })
}

INLINE Vector combined(float extreme, Vector a, Vector b) {
    return extreme ? choose((extreme * a > extreme * b) | (a != a), a, b) : a + b;
}

/* `count` values from `start` on, round a block of `n`. */
INLINE Vector load_round(const float *x, Size n, Size start, Size count) {
    if (start + LANES <= n) return load(x + start, LANES);
    Vector v = {0};
    for (Size lane = 0; lane < smaller(count, LANES); lane++, start = start + 1 < n ? start + 1 : 0) v[lane] = x[start];
    return v;
}

INLINE void window_chunk(float extreme, const float *x, Size n, Size step, Size side, Size first,
                         Size size, float *out) {
    for (Size j = 0; j < size; j += LANES) {
        Vector all = load(x + first + j, size - j);
        for (Size k = 1, start = first + j; k < side; k++) {
            start += step, start -= start < n ? 0 : n;
            all = combined(extreme, all, load_round(x, n, start, size - j));
        }
        store(out + j, all, size - j);
    }
}

/* The sum, or an extreme, of `side` values that lie `step` apart round each block of `n`. */
void window(Size threads, Size blocks, Size n, Size step, Size side, float extreme, const float *x,
            float *out) {
    EACH_CHUNK(blocks, n,
        if (extreme) window_chunk(extreme, x + item * n, n, step, side, first, size, out + at);
        else window_chunk(0, x + item * n, n, step, side, first, size, out + at);)
}
