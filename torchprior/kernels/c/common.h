/* What all kernels share. Arrays are contiguous float32, and complex ones are interleaved. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define PRAGMA(text) _Pragma(#text)
#define SIMD PRAGMA(omp simd)

typedef int64_t Size;

#if defined(__AVX512F__)
#include <immintrin.h>
#define LANES 16
#elif defined(__AVX__)
#define LANES 8
#else
#define LANES 4
#endif
typedef float Vector __attribute__((vector_size(4 * LANES)));
typedef float Unaligned __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int32_t Integers __attribute__((vector_size(4 * LANES)));

INLINE Size smaller(Size a, Size b) { return a < b ? a : b; }

/* These take the first `count` lanes. A load leaves the others zero. */
#if LANES == 16
INLINE __mmask16 first_lanes(Size count) { return count > 0 ? (1 << count) - 1 : 0; }
INLINE Vector load_few(const float *from, Size count) { return _mm512_maskz_loadu_ps(first_lanes(count), from); }
INLINE void store_few(float *to, Vector v, Size count) { _mm512_mask_storeu_ps(to, first_lanes(count), v); }
#else
static __attribute__((noinline, unused)) Vector load_few(const float *from, Size count) {
    Vector v = {0};
    for (Size lane = 0; lane < count; lane++) v[lane] = from[lane];
    return v;
}

static __attribute__((noinline, unused)) void store_few(float *to, Vector v, Size count) {
    for (Size lane = 0; lane < count; lane++) to[lane] = v[lane];
}
#endif

INLINE Vector load(const float *from, Size count) {
    return count >= LANES ? *(const Unaligned *)from : load_few(from, count);
}

INLINE void store(float *to, Vector v, Size count) {
    if (count >= LANES) *(Unaligned *)to = v;
    else store_few(to, v, count);
}

INLINE Vector choose(Integers is_first, Vector a, Vector b) {
    return (Vector)((is_first & (Integers)a) | (~is_first & (Integers)b));
}

INLINE float sum_lanes(Vector v) {
    float sum = 0;
    for (int lane = 0; lane < LANES; lane++) sum += v[lane];
    return sum;
}

/* Runs the statement for each `task` below `count`, on `threads` threads if the `work`, in floats,
   pays for waking them. No result depends on their number. */
#define PARALLEL(task, count, work) \
    PRAGMA(omp parallel for schedule(static) num_threads(threads) if (threads > 1 && (work) > 30000)) \
    for (Size task = 0; task < (count); task++)

/* An array that several items share: item `i` has the block `i / repeats % count`. */
typedef struct {
    const float *values;
    Size repeats, count;
} Shared;

INLINE const float *block(const Shared *a, Size item, Size size) {
    return a ? a->values + item / a->repeats % a->count * size : NULL;
}

/* A long item is cut into chunks, which are the tasks of the threads. */
enum { CHUNK = 8192 };

INLINE Size chunks(Size n) { return (n + CHUNK - 1) / CHUNK; }

/* Runs the statements for each chunk: `size` floats from `first` on in its `item`, which is `at`
   in the whole array. */
#define EACH_CHUNK(items, n, ...) \
    PARALLEL(task, (items) * chunks(n), (items) * (n)) { \
        Size item = task / chunks(n), first = task % chunks(n) * CHUNK; \
        Size size = smaller(CHUNK, (n) - first), at = item * (n) + first; \
        (void)at; \
        __VA_ARGS__ \
    }

INLINE double sum_of(const float *parts, Size count) {
    double sum = 0;
    for (Size k = 0; k < count; k++) sum += parts[k];
    return sum;
}
