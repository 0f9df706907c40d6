/* Interpolation at scattered points, for gridding, projection and warping. `twins/points.py` has
   the formulas. The weights of a few points at a time are worked out, and serve all items. */
#include "common.h"

enum { MOST_TAPS = 5, POINTS = 128, AXES = 3 };
typedef float Pair __attribute__((vector_size(8), aligned(4)));

typedef struct {
    Size size, wraps, ndim, taps, terms, strides[AXES], lengths[AXES];
} Lattice;

/* Along each axis, counted from the last. */
typedef struct {
    int32_t offsets[AXES][MOST_TAPS][POINTS];
    float weights[AXES][MOST_TAPS][POINTS];
} Taps;

static void find_taps(const Lattice *g, const float *pieces, const int32_t *cells,
                      const float *fractions, Size rows, Size count, Taps *restrict found) {
    for (Size k = 0; k < g->ndim; k++) {
        Size axis = g->ndim - 1 - k;
        int32_t stride = g->strides[axis], length = g->lengths[axis];
        const int32_t *cell = cells + axis * rows;
        const float *u = fractions + axis * rows;
        for (int32_t tap = 0; tap < g->taps; tap++) {
            const float *terms = pieces + tap * g->terms;
            for (Size j = 0; j < count; j += LANES) {
                Vector at = load(u + j, count - j), weight = {0};
                for (Size term = 0; term < g->terms; term++) weight = weight * at + terms[term];
                store(found->weights[k][tap] + j, weight, LANES);
            }
            int32_t *offset = found->offsets[k][tap], past = g->wraps ? length : 0;
            SIMD for (Size j = 0; j < count; j++) {
                int32_t near = cell[j] + tap;
                near -= near < length ? 0 : past;
                offset[j] = stride * (near < 0 ? 0 : near < length ? near : length - 1);
            }
        }
    }
}

/* Runs the statement for each line of taps along the last axis of point `j`. */
#define EACH_LINE(...) \
    for (int a = 0; a < (ndim > 2 ? taps : 1); a++) \
        PRAGMA(GCC unroll 5) for (int b = 0; b < (ndim > 1 ? taps : 1); b++) { \
            Size line = origins[j]; \
            float share = 1; \
            if (ndim > 2) line += t->offsets[2][a][j], share *= t->weights[2][a][j]; \
            if (ndim > 1) line += t->offsets[1][b][j], share *= t->weights[1][b][j]; \
            __VA_ARGS__ \
        }

#define BETWEEN(Value) \
    for (Size j = 0; j < count; j++) { \
        Size offsets[MOST_TAPS]; \
        Value sums[MOST_TAPS], total = {0}, *lattice = (Value *)grid, *value = (Value *)values + j; \
        PRAGMA(GCC unroll 5) for (int c = 0; c < taps; c++) { \
            offsets[c] = t->offsets[0][c][j]; \
            sums[c] = transpose ? t->weights[0][c][j] * *value : total; \
        } \
        EACH_LINE(PRAGMA(GCC unroll 5) for (int c = 0; c < taps; c++) { \
            if (transpose) lattice[line + offsets[c]] += share * sums[c]; \
            else sums[c] += share * lattice[line + offsets[c]]; \
        }) \
        if (transpose) continue; \
        PRAGMA(GCC unroll 5) for (int c = 0; c < taps; c++) total += t->weights[0][c][j] * sums[c]; \
        *value = total; \
    }

/* From one item's `grid` to the `values` of `count` points, or the other way. */
INLINE void between_as(int ndim, int taps, int transpose, Size parts, const Taps *restrict t,
                       const int32_t *restrict origins, Size count, float *restrict grid,
                       float *restrict values) {
    if (parts == 1) { BETWEEN(float) }
    else { BETWEEN(Pair) }
}

/* These call it with constants, so that the compiler writes one loop for each case. */
#define FOR_TAPS(ndim, ...) (g->taps == 4 ? between_as(ndim, 4, __VA_ARGS__) : between_as(ndim, 5, __VA_ARGS__))
#define FOR_NDIM(...) (g->ndim == 1 ? FOR_TAPS(1, __VA_ARGS__) : g->ndim == 2 ? FOR_TAPS(2, __VA_ARGS__) : FOR_TAPS(3, __VA_ARGS__))

void interpolate(Size threads, Size items, Size rows, Size parts, Size transpose, const Lattice *g,
                 const float *pieces, const int32_t *origins, const int32_t *cells,
                 const float *fractions, float *grid, float *values) {
    /* Points write to the same cells, so there a thread takes whole items. */
    Size blocks = (rows + POINTS - 1) / POINTS;
    Size teams = transpose ? smaller(threads, items) : 1, shares = transpose ? 1 : smaller(threads, blocks);
    PARALLEL(task, teams * shares, teams * shares > 1 ? items * rows * g->taps * g->ndim : 0) {
        Size team = task / shares, share = task % shares;
        Size first_item = team * items / teams, last_item = (team + 1) * items / teams;
        if (transpose) memset(grid + first_item * parts * g->size, 0, 4 * (last_item - first_item) * parts * g->size);
        for (Size block = share * blocks / shares; block < (share + 1) * blocks / shares; block++) {
            Size first = block * POINTS, count = smaller(POINTS, rows - first);
            Taps found;
            find_taps(g, pieces, cells + first, fractions + first, rows, count, &found);
            for (Size item = first_item; item < last_item; item++) {
                float *its_grid = grid + item * parts * g->size, *its_values = values + parts * (item * rows + first);
                if (transpose) FOR_NDIM(1, parts, &found, origins + first, count, its_grid, its_values);
                else FOR_NDIM(0, parts, &found, origins + first, count, its_grid, its_values);
            }
        }
    }
}
