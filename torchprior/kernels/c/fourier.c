/* Fourier transforms and convolutions of several axes, one axis a pass.

   A pass takes LANES lines at once, one in each lane, so its butterflies need no shuffles. While
   they are in the cache it pads, transforms, filters, transforms back and crops them. A library's
   FFT cannot join those steps, nor skip the lines that are all padding. */
#include "common.h"

#if LANES == 16
#define LANE_LIST(f) f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7), f(8), f(9), f(10), f(11), f(12), f(13), f(14), f(15)
#elif LANES == 8
#define LANE_LIST(f) f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)
#else
#define LANE_LIST(f) f(0), f(1), f(2), f(3)
#endif
#if defined(__clang__)
#define SHUFFLE(a, b, f) __builtin_shufflevector(a, b, LANE_LIST(f))
#else
#define SHUFFLE(a, b, f) __builtin_shuffle(a, b, (Integers){LANE_LIST(f)})
#endif
#define LOW(k) (k / 2 + k % 2 * LANES)
#define HIGH(k) (LOW(k) + LANES / 2)
#define EVEN(k) (2 * k)
#define ODD(k) (2 * k + 1)
#define UNROLLED PRAGMA(GCC unroll 16)

enum { LARGEST_RADIX = 128 };
enum { COMPLEX, REAL, HALF }; /* HALF: the first n / 2 + 1 frequencies of a real line */

typedef struct {
    Vector re, im;
} Complex;

/* The array is (outer, length, inner), and the transform has `n` points. Between its two
   directions a line is in the order of reversed digits. */
typedef struct {
    Size outer, inner, n, length_in, length_out, kind_in, kind_out;
    Size is_inverse, is_filter;
    const int32_t *places_in, *places_out; /* where in the line each sample goes, or comes from */
    const int32_t *reversed, *radices;     /* the last ends with a zero */
    const float *roots;                    /* exp(-2πi k / n) */
    float scale, paired;                   /* `paired` scales the HALF that has a mirror image */
} Pass;

/* The factor of a filter: one value for each frequency of a line, or for each line too. */
typedef struct {
    const float *values;
    Size parts, inner;
} Response;

INLINE Complex plus(Complex a, Complex b) { return (Complex){a.re + b.re, a.im + b.im}; }
INLINE Complex minus(Complex a, Complex b) { return (Complex){a.re - b.re, a.im - b.im}; }
INLINE Complex turned(Complex a) { return (Complex){a.im, -a.re}; } /* times -i */
INLINE Complex swapped(Complex a) { return (Complex){a.im, a.re}; }
#define SCALED(a, s) ((Complex){(a).re * (s), (a).im * (s)})
#define TIMES(a, x, y) ((Complex){(a).re * (x) - (a).im * (y), (a).re * (y) + (a).im * (x)})

/* The transform of `radix` points, in place. Root k of that order is at `roots + k * step`. */
INLINE void butterfly(int radix, Complex *a, const float *roots, Size step) {
    if (radix == 2) {
        Complex sum = plus(a[0], a[1]);
        a[1] = minus(a[0], a[1]), a[0] = sum;
    } else if (radix == 4) {
        Complex s = plus(a[0], a[2]), d = minus(a[0], a[2]);
        Complex t = plus(a[1], a[3]), e = turned(minus(a[1], a[3]));
        a[0] = plus(s, t), a[1] = plus(d, e), a[2] = minus(s, t), a[3] = minus(d, e);
    } else { /* Points k and -k share their cosines and sines. */
        Complex sums[LARGEST_RADIX / 2], steps[LARGEST_RADIX / 2], first = a[0];
        for (int j = 1; 2 * j < radix; j++) {
            sums[j] = plus(a[j], a[radix - j]), steps[j] = turned(minus(a[j], a[radix - j]));
            a[0] = plus(a[0], sums[j]);
        }
        for (int k = 1; 2 * k < radix; k++) {
            Complex even = first, odd = {{0}, {0}};
            for (int j = 1, turn = k; 2 * j < radix; j++, turn += turn + k < radix ? k : k - radix) {
                even = plus(even, SCALED(sums[j], roots[turn * step]));
                odd = minus(odd, SCALED(steps[j], roots[turn * step + 1]));
            }
            a[k] = plus(even, odd), a[radix - k] = minus(even, odd);
        }
    }
}

/* One stage of Cooley and Tukey's transform, over spans of `span` points. Decimation in time
   takes the stages of decimation in frequency backwards, with the twiddles first. */
INLINE void stage_of(int radix, int in_time, Complex *line, Size n, Size span, const float *roots) {
    Size gap = span / radix, step = 2 * (n / span), own_step = 2 * (n / radix);
    for (Complex *first = line; first < line + n; first += span)
        for (Size j = 0; j < gap; j++) {
            Complex a[LARGEST_RADIX];
            for (int k = 0; k < radix; k++) {
                const float *root = roots + j * k * step;
                a[k] = first[j + k * gap];
                if (in_time && k) a[k] = TIMES(a[k], root[0], root[1]);
            }
            butterfly(radix, a, roots, own_step);
            for (int k = 0; k < radix; k++) {
                const float *root = roots + j * k * step;
                first[j + k * gap] = in_time || !k ? a[k] : TIMES(a[k], root[0], root[1]);
            }
        }
}

#define STAGE(radix) \
    (in_time ? stage_of(radix, 1, line, p->n, span, p->roots) : stage_of(radix, 0, line, p->n, span, p->roots))

static void stage(const Pass *p, int radix, int in_time, Complex *line, Size span) {
    radix == 4 ? STAGE(4) : radix == 2 ? STAGE(2) : radix == 3 ? STAGE(3) : radix == 5 ? STAGE(5) : STAGE(radix);
}

/* From the natural order to the reversed one, or `in_time` the other way. */
static void transform(const Pass *p, int in_time, Complex *line) {
    int count = 0;
    while (p->radices[count]) count++;
    Size span = in_time ? 1 : p->n;
    for (int k = 0; k < count; k++) {
        int radix = p->radices[in_time ? count - 1 - k : k];
        if (in_time) span *= radix;
        stage(p, radix, in_time, line, span);
        if (!in_time) span /= radix;
    }
}

INLINE void transpose(Vector *tile) {
    UNROLLED for (int width = 1; width < LANES; width *= 2) {
        Vector next[LANES];
        UNROLLED for (int k = 0; k < LANES / 2; k++) {
            next[2 * k] = SHUFFLE(tile[k], tile[k + LANES / 2], LOW);
            next[2 * k + 1] = SHUFFLE(tile[k], tile[k + LANES / 2], HIGH);
        }
        UNROLLED for (int k = 0; k < LANES; k++) tile[k] = next[k];
    }
}

/* Up to LANES `rows` of `width` floats, as one vector for each column. `columns` has room to spare. */
static void read_rows(const float *from, Size rows, Size width, Vector *columns) {
    for (Size j = 0; j < width; j += LANES) {
        Vector tile[LANES];
        if (rows >= LANES && j + LANES <= width) {
            UNROLLED for (int k = 0; k < LANES; k++) tile[k] = load(from + k * width + j, LANES);
        } else {
            for (int k = 0; k < LANES; k++) columns[j + k] = load(from + k * width + j, k < rows ? width - j : 0);
            UNROLLED for (int k = 0; k < LANES; k++) tile[k] = columns[j + k];
        }
        transpose(tile);
        UNROLLED for (int k = 0; k < LANES; k++) columns[j + k] = tile[k];
    }
}

static void write_rows(float *to, Size rows, Size width, Vector *columns) {
    for (Size j = 0; j < width; j += LANES) {
        Vector tile[LANES];
        UNROLLED for (int k = 0; k < LANES; k++) tile[k] = columns[j + k];
        transpose(tile);
        if (rows >= LANES && j + LANES <= width) {
            UNROLLED for (int k = 0; k < LANES; k++) store(to + k * width + j, tile[k], LANES);
        } else {
            UNROLLED for (int k = 0; k < LANES; k++) columns[j + k] = tile[k];
            for (int k = 0; k < smaller(rows, LANES); k++) store(to + k * width + j, columns[j + k], width - j);
        }
    }
}

INLINE Complex read_lanes(const float *from, Size count) {
    Vector a = load(from, 2 * count), b = load(from + LANES, 2 * count - LANES);
    return (Complex){SHUFFLE(a, b, EVEN), SHUFFLE(a, b, ODD)};
}

/* The processor cannot foresee that the next lines lie beside these. */
INLINE void fetch_next(const float *these, Size parts) {
    for (Size k = 0; k < parts; k++) __builtin_prefetch(these + (parts + k) * LANES, 0, 2);
}

INLINE float pairing(const Pass *p, Size k) { return k && 2 * k != p->n ? p->paired : 1; }

/* Two real lines travel as one complex line: LANES rows as its real part, and the next LANES as
   its imaginary part. An inverse transform is a forward one with the two parts swapped. */
static void read_lines(const Pass *p, const float *from, Size count, Complex *line, Vector *spare) {
    Size n = p->n, length = p->length_in;
    Complex *first = (Complex *)spare, *second = first + length + LANES;
    if (p->kind_in != HALF && length < n) memset(line, 0, n * sizeof *line);
    if (p->kind_in == REAL) {
        read_rows(from, count, length, spare);
        read_rows(from + LANES * length, count - LANES, length, spare + length);
        for (Size j = 0; j < length; j++) line[p->places_in[j]] = (Complex){spare[j], spare[length + j]};
    } else if (p->kind_in == HALF) {
        read_rows(from, count, 2 * length, spare);
        read_rows(from + 2 * LANES * length, count - LANES, 2 * length, (Vector *)second);
        for (Size k = 0; k < length; k++) {
            Complex a = SCALED(first[k], pairing(p, k)), b = SCALED(second[k], pairing(p, k));
            if (k && 2 * k != n) {
                line[k] = (Complex){a.im + b.re, a.re - b.im};
                line[n - k] = (Complex){b.re - a.im, a.re + b.im};
            } else line[k] = (Complex){b.re, a.re};
        }
    } else {
        if (p->inner == 1) read_rows(from, count, 2 * length, spare);
        for (Size j = 0; j < length; j++) {
            if (p->inner > 1) fetch_next(from + 2 * j * p->inner, 2);
            Complex a = p->inner == 1 ? first[j] : read_lanes(from + 2 * j * p->inner, count);
            line[p->places_in[j]] = p->is_inverse ? swapped(a) : a;
        }
    }
}

static void write_lines(const Pass *p, float *to, Size count, const Complex *line, Vector *spare) {
    Size n = p->n, length = p->length_out;
    Complex *first = (Complex *)spare, *second = first + length + LANES;
    if (p->kind_out == REAL) {
        for (Size j = 0; j < length; j++) {
            Complex a = SCALED(line[p->places_out[j]], p->scale);
            spare[j] = a.im, spare[length + LANES + j] = a.re;
        }
        write_rows(to, count, length, spare);
        write_rows(to + LANES * length, count - LANES, length, spare + length + LANES);
    } else if (p->kind_out == HALF) {
        for (Size k = 0; k < length; k++) {
            Complex a = line[p->reversed[k]], b = line[p->reversed[k ? n - k : 0]];
            float half = 0.5f * p->scale * pairing(p, k);
            first[k] = (Complex){half * (a.re + b.re), half * (a.im - b.im)};
            second[k] = (Complex){half * (a.im + b.im), half * (b.re - a.re)};
        }
        write_rows(to, count, 2 * length, spare);
        write_rows(to + 2 * LANES * length, count - LANES, 2 * length, (Vector *)second);
    } else {
        for (Size j = 0; j < length; j++) {
            Complex a = SCALED(line[p->places_out[j]], p->scale);
            a = p->is_inverse || p->is_filter ? swapped(a) : a;
            if (p->inner == 1) first[j] = a;
            else {
                fetch_next(to + 2 * j * p->inner, 2);
                store(to + 2 * j * p->inner, SHUFFLE(a.re, a.im, LOW), 2 * count);
                store(to + 2 * j * p->inner + LANES, SHUFFLE(a.re, a.im, HIGH), 2 * count - LANES);
            }
        }
        if (p->inner == 1) write_rows(to, count, 2 * length, spare);
    }
}

static void filter(const Pass *p, Response f, Size column, Size count, Complex *line) {
    for (Size k = 0; k < p->n; k++) {
        Complex a = line[p->reversed[k]];
        const float *own = f.values + f.parts * (f.inner > 1 ? k * f.inner + column : k);
        if (f.inner > 1) fetch_next(own, f.parts);
        if (f.inner == 1) a = TIMES(a, own[0], f.parts == 2 ? own[1] : 0);
        else if (f.parts == 1) {
            Vector factor = load(own, count);
            a = SCALED(a, factor);
        } else {
            Complex factor = read_lanes(own, count);
            a = TIMES(a, factor.re, factor.im);
        }
        line[p->reversed[k]] = swapped(a);
    }
    transform(p, 1, line);
}

INLINE Size floats_in(const Pass *p) { return p->length_in * p->inner * (p->kind_in == REAL ? 1 : 2); }
INLINE Size floats_out(const Pass *p) { return p->length_out * p->inner * (p->kind_out == REAL ? 1 : 2); }

/* Each thread has `room` floats of `lines` to itself. */
static void run_pass(Size threads, const Pass *p, Response f, const float *x, float *out,
                     float *lines, Size room) {
    Size group = p->kind_in == COMPLEX ? LANES : 2 * LANES, is_last = p->inner == 1;
    Size total = is_last ? p->outer : p->inner, groups = (total + group - 1) / group;
    Size tasks = groups * (is_last ? 1 : p->outer);
    PARALLEL(thread, threads, 2 * p->outer * p->n * p->inner)
        for (Size task = tasks * thread / threads; task < tasks * (thread + 1) / threads; task++) {
            Complex *line = (Complex *)(lines + thread * room);
            Size first = task % groups * group, count = smaller(group, total - first);
            Size row = is_last ? first : task / groups, shift = is_last ? 0 : 2 * first;
            read_lines(p, x + row * floats_in(p) + shift, count, line, (Vector *)(line + p->n));
            transform(p, 0, line);
            if (p->is_filter) filter(p, f, first, count, line);
            write_lines(p, out + row * floats_out(p) + shift, count, line, (Vector *)(line + p->n));
        }
}

/* out = [out +] a b, or with the conjugate of a. */
static void apply_gains(Size threads, Size n, const float *a, int is_conjugate, const float *b,
                     int is_added, float *out) {
    float sign = is_conjugate ? -1 : 1;
    EACH_CHUNK(1, n,
        if (!is_added) memset(out + 2 * at, 0, 8 * size);
        SIMD for (Size j = at; j < at + size; j++) {
            out[2 * j] += a[2 * j] * b[2 * j] - sign * a[2 * j + 1] * b[2 * j + 1];
            out[2 * j + 1] += a[2 * j] * b[2 * j + 1] + sign * a[2 * j + 1] * b[2 * j];
        })
}

/* Takes each item through the passes. With gains g, that gives Σ_c conj(g_c) passes(g_c x).
   `work` holds two arrays of `most` floats, and then the lines. */
void fourier(Size threads, Size items, const Pass *passes, Size count, const Shared *response,
             Size parts, Size inner, Size bins, const Shared *gains, Size coils, const float *x,
             float *work, Size most, Size room, float *out) {
    const Pass *last = passes + count - 1;
    Size n = passes->outer * floats_in(passes), m = last->outer * floats_out(last);
    for (Size item = 0; item < items; item++)
        for (Size coil = 0; coil < coils; coil++) {
            Response f = {block(response, item, parts * bins), parts, inner};
            const float *own = gains ? block(gains, item, coils * n) + coil * n : NULL;
            /* Pass k reads arrays[k]. One that keeps its length writes there too, for the cache. */
            float *arrays[count + 1];
            arrays[count] = own ? work : out + item * m;
            for (Size k = count - 1; k >= 0; k--) {
                const Pass *p = passes + k;
                int stays = p->kind_in == p->kind_out && p->length_in == p->length_out;
                arrays[k] = stays ? arrays[k + 1] : arrays[k + 1] == work ? work + most : work;
            }
            if (own) apply_gains(threads, n / 2, own, 0, x + item * n, 0, arrays[0]);
            for (Size k = 0; k < count; k++)
                run_pass(threads, passes + k, f, k || own ? arrays[k] : x + item * n, arrays[k + 1],
                         work + 2 * most, room);
            if (own) apply_gains(threads, m / 2, own, 1, work, coil > 0, out + item * m);
        }
}

/* In place, for the columns of a half spectrum that are their own mirror images. */
void symmetrize(Size threads, Size items, Size depth, Size height, Size size, float *x) {
    Size width = size / 2 + 1;
    PARALLEL(item, items, items * depth * height)
        for (Size row = 0; row < depth * height; row++) {
            Size other = (depth - row / height) % depth * height + (height - row % height) % height;
            for (Size k = 0; k < width && row <= other; k += size % 2 ? size : size / 2) {
                float *a = x + 2 * ((item * depth * height + row) * width + k), *b = a + 2 * (other - row) * width;
                float re = (a[0] + b[0]) / 2, im = (a[1] - b[1]) / 2;
                a[0] = b[0] = re, b[1] = -im, a[1] = im;
            }
        }
}
