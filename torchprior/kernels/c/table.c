/* Interpolation by a table of `rows` × `taps` weights, for gridding and projection. */
#include "common.h"

typedef float Pair __attribute__((vector_size(8), aligned(4)));

#define GATHER(Value) \
    PARALLEL(task, items * rows, items * rows * taps) { \
        const Value *from = (const Value *)x + task / rows * size; \
        Size first = task % rows * taps, k = first; \
        Value even = {0}, odd = {0}; \
        for (; k + 1 < first + taps; k += 2) { \
            even += weights[k] * from[index[k]]; \
            odd += weights[k + 1] * from[index[k + 1]]; \
        } \
        if (taps % 2) even += weights[k] * from[index[k]]; \
        ((Value *)out)[task] = even + odd; \
    }

/* Rows write to the same places, so a thread takes whole items. */
#define SCATTER(Value) \
    PARALLEL(item, items, (items - 1) * rows * taps) { \
        Value *to = (Value *)out + item * size; \
        memset(to, 0, size * sizeof(Value)); \
        for (Size row = 0; row < rows; row++) { \
            Value own = ((const Value *)x)[item * rows + row]; \
            for (Size k = row * taps; k < (row + 1) * taps; k++) to[index[k]] += weights[k] * own; \
        } \
    }

void interpolate(Size threads, Size items, Size rows, Size taps, Size size, Size parts,
                 Size transpose, const int32_t *index, const float *weights, const float *x,
                 float *out) {
    if (transpose && parts == 1) { SCATTER(float) }
    else if (transpose) { SCATTER(Pair) }
    else if (parts == 1) { GATHER(float) }
    else { GATHER(Pair) }
}
