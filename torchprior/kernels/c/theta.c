/* The θ-step. The C library's logarithm and exponential take one value at a time. */
#include "common.h"

/* With v = 2^e m and m within [√½, √2), log₂ v = e + 2 atanh((m - 1) / (m + 1)) / ln 2. */
INLINE Vector log2_of(Vector v) {
    Integers e = ((Integers)v - 0x3f3504f3) >> 23;
    Vector m = (Vector)((Integers)v - (e << 23)), s = (m - 1) / (m + 1), t = s * s;
    Vector series = 1 + t * (1.f / 3 + t * (1.f / 5 + t * (1.f / 7 + t * (1.f / 9))));
    Vector usual = __builtin_convertvector(e, Vector) + 2.88539008f * s * series, zero = {0};
    usual = choose(v < INFINITY, usual, v);
    return choose(v <= 0, choose(v < 0, zero + NAN, zero - INFINITY), usual);
}

/* 2^v, from the nearest whole power and Taylor's series of the rest. */
INLINE Vector exp2_of(Vector v) {
    Vector zero = {0}, within = choose(v < -127, zero - 127, choose(v > 128, zero + 128, v));
    Integers whole = __builtin_convertvector(within + 127.5f, Integers);
    Vector t = 0.693147181f * (within - __builtin_convertvector(whole - 127, Vector));
    Vector series = t * (1 + t * (1.f / 2 + t * (1.f / 6 + t * (1.f / 24 + t * (1.f / 120 + t * (1.f / 720))))));
    return (1 + series) * (Vector)(whole << 23);
}

void power(Size threads, Size n, const float *x, float floor, float unit, float exponent,
           float gain, float *out) {
    EACH_CHUNK(1, n,
        for (Size j = 0; j < size; j += LANES) {
            Vector base = (floor + load(x + at + j, size - j)) * (1 / unit);
            store(out + at + j, gain * exp2_of(exponent * log2_of(base)), size - j);
        })
}

void mean_log(Size threads, Size items, Size n, const float *x, float *parts, float *out) {
    EACH_CHUNK(items, n,
        Vector sum = {0};
        Size j = 0;
        for (; j + LANES <= size; j += LANES) sum += log2_of(load(x + at + j, LANES));
        parts[task] = sum_lanes(sum);
        for (; j < size; j++) parts[task] += log2f(x[at + j]);)
    for (Size i = 0; i < items; i++)
        out[i] = 0.6931471805599453 * sum_of(parts + i * chunks(n), chunks(n)) / n;
}

void expected(Size threads, Size items, Size n, const float *energy, const Shared *theta,
              const Shared *weights, const Shared *others, float share, float *out) {
    EACH_CHUNK(items, n,
        const float *own = block(theta, item, n) + first;
        float weight = *block(weights, item, 1), rest = *block(others, item, 1);
        SIMD for (Size j = 0; j < size; j++)
            out[at + j] = weight * energy[at + j] + share / (own[j] + rest);)
}

void mean_share(Size threads, Size items, Size n, const Shared *own, const Shared *other,
                const float *weights, float *parts, float *out) {
    EACH_CHUNK(items, n,
        Vector sum = {0}, zero = {0};
        const float *a = block(own, item, n) + first, *b = block(other, item, n) + first;
        for (Size j = 0; j < size; j += LANES) {
            Vector part = load(a + j, size - j), whole = part + load(b + j, size - j);
            sum += load(weights + first + j, size - j) * part / choose(whole == 0, zero + 1, whole);
        }
        parts[task] = sum_lanes(sum);)
    for (Size i = 0; i < items; i++) out[i] = sum_of(parts + i * chunks(n), chunks(n));
}
