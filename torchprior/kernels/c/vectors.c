/* The vector algebra of a CG step. `parts` has room for one float a chunk. */
#include "common.h"

static float dot_chunk(const float *a, const float *b, Size n) {
    Vector sums[4] = {{0}};
    Size j = 0;
    for (; j + 4 * LANES <= n; j += 4 * LANES)
        for (int k = 0; k < 4; k++)
            sums[k] += load(a + j + k * LANES, LANES) * load(b + j + k * LANES, LANES);
    for (; j < n; j += LANES) sums[0] += load(a + j, n - j) * load(b + j, n - j);
    return sum_lanes((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

static void dot_parts(Size threads, Size items, Size n, const float *a, const Shared *b, float *parts) {
    EACH_CHUNK(items, n, parts[task] = dot_chunk(a + at, block(b, item, n) + first, size);)
}

void dot(Size threads, Size items, Size n, const float *a, const Shared *b, float *parts, float *out) {
    dot_parts(threads, items, n, a, b, parts);
    for (Size i = 0; i < items; i++) out[i] = sum_of(parts + i * chunks(n), chunks(n));
}

/* As integers, magnitudes keep their order, and NaN is above all. */
void peak(Size threads, Size items, Size n, const int32_t *a, int32_t *parts, int32_t *out) {
    EACH_CHUNK(items, n,
        int32_t most = 0;
        PRAGMA(omp simd reduction(max : most))
        for (Size j = 0; j < size; j++) {
            int32_t own = a[at + j] & INT32_MAX;
            most = own > most ? own : most;
        }
        parts[task] = most;)
    for (Size i = 0; i < items; i++) {
        out[i] = 0;
        for (Size k = i * chunks(n); k < (i + 1) * chunks(n); k++)
            if (parts[k] > out[i]) out[i] = parts[k];
    }
}

/* As these keys, floats keep their order, and NaN is above all. */
INLINE uint32_t key_of(uint32_t bits) {
    return (bits & INT32_MAX) > 0x7f800000 ? UINT32_MAX : bits >> 31 ? ~bits : bits | 1u << 31;
}

/* The largest key with at most `place` keys below it, found bit by bit. That has no worst case. */
void nth(Size threads, Size items, Size n, const uint32_t *a, const int64_t *place, uint32_t *keys,
         uint32_t *out) {
    PARALLEL(item, items, 8 * items * n) {
        uint32_t *row = keys + item * n, found = 0;
        SIMD for (Size j = 0; j < n; j++) row[j] = key_of(a[item * n + j]);
        for (uint32_t bit = 1u << 31; bit; bit >>= 1) {
            uint32_t trial = found | bit, below = 0;
            PRAGMA(omp simd reduction(+ : below))
            for (Size j = 0; j < n; j++) below += row[j] < trial;
            if (below <= place[item]) found = trial;
        }
        out[item] = found >> 31 ? found & INT32_MAX : ~found;
    }
}

/* `out` may be `base` or `direction`. */
INLINE void move(float *out, const float *base, float step, const float *direction, Size n) {
    SIMD for (Size j = 0; j < n; j++) out[j] = base[j] + step * direction[j];
}

void descend(Size threads, Size items, Size n, const float *x, const float *r, const float *p,
             const float *q, const float *rz, const float *least, const char *active,
             const int64_t *steps, float *parts, float *new_x, float *new_r, char *new_active,
             int64_t *new_steps) {
    dot_parts(threads, items, n, p, &(Shared){q, 1, items}, parts);
    for (Size i = 0; i < items; i++) {
        float curvature = sum_of(parts + i * chunks(n), chunks(n));
        new_active[i] = active[i] && curvature > 0 && rz[i] > least[i];
        new_steps[i] = steps[i] + new_active[i];
        parts[i * chunks(n)] = new_active[i] ? rz[i] / curvature : 0;
    }
    EACH_CHUNK(items, n,
        float step = parts[item * chunks(n)];
        move(new_x + at, x + at, step, p + at, size);
        move(new_r + at, r + at, -step, q + at, size);)
}

void turn(Size threads, Size items, Size n, const float *p, const float *r, const float *z,
          const float *rz, const char *active, float *parts, float *new_p, float *new_rz) {
    dot(threads, items, n, r, &(Shared){z, 1, items}, parts, new_rz);
    EACH_CHUNK(items, n,
        move(new_p + at, z + at, active[item] ? new_rz[item] / rz[item] : 0, p + at, size);)
}

void check(Size threads, Size items, Size n, const float *z, const float *x, const float *reference,
           const float *target, const char *active, float *parts, float *residual, char *new_active) {
    if (x) dot(threads, items, n, x, &(Shared){x, 1, items}, parts, residual);
    dot_parts(threads, items, n, z, &(Shared){z, 1, items}, parts);
    for (Size i = 0; i < items; i++) {
        float size = x ? sqrtf(residual[i]) : 0;
        size = size > 0 && size < reference[i] ? size : reference[i];
        residual[i] = sqrtf(sum_of(parts + i * chunks(n), chunks(n))) / size;
        new_active[i] = active[i] && residual[i] > target[i];
    }
}

void uniform(Size threads, Size n, const uint32_t *keys, float *out) {
    EACH_CHUNK(1, n,
        SIMD for (Size j = 0; j < size; j++) {
            uint32_t state = at + j;
            for (int k = 0; k < 6; k += 2) {
                state = (state + keys[k]) * keys[k + 1];
                state ^= state >> 15;
            }
            out[at + j] = ((int32_t)(state >> 9) + 0.5f) / (1 << 23);
        })
}

/* out = base + factor x, for a complex x. A factor has one or two `parts`. */
void multiply(Size threads, Size items, Size n, const float *x, const Shared *factor, Size parts,
              const float *base, float *out) {
    EACH_CHUNK(items, n,
        const float *a = block(factor, item, parts * n) + parts * first, *b = x + 2 * at;
        float *to = out + 2 * at;
        if (parts == 1) {
            SIMD for (Size j = 0; j < size; j++) to[2 * j] = a[j] * b[2 * j], to[2 * j + 1] = a[j] * b[2 * j + 1];
        } else {
            SIMD for (Size j = 0; j < size; j++) {
                to[2 * j] = a[2 * j] * b[2 * j] - a[2 * j + 1] * b[2 * j + 1];
                to[2 * j + 1] = a[2 * j] * b[2 * j + 1] + a[2 * j + 1] * b[2 * j];
            }
        }
        if (base) move(to, to, 1, base + 2 * at, 2 * size);)
}
