/* Cone-beam projection by separable footprints; twins/cone.py has the formulas.

   All voxels above one point of the plane fall on the same detector columns. So the height runs
   along the vectors: the volume is (Y, X, Z), a view (columns, rows), and both are padded to them. */
#include "common.h"

typedef struct {
    double source, focus, level, row, column;
    Size depth, height, width, rows, columns, taps;
} Cone;

const Size vector_length = LANES;

enum { PAD = 2 * LANES, VIEWS = 4 };

INLINE Size padded(Size n) { return (n + LANES - 1) / LANES * LANES; }
INLINE float least(float a, float b) { return a < b ? a : b; }
INLINE float most(float a, float b) { return a > b ? a : b; }
INLINE Size floored(double a) { return (Size)a - (a < (Size)a); }

/* The integral up to `p` of a ramp that rises to 1 over `width`. */
INLINE float ramp(float p, float width) {
    float inside = least(most(p, 0), width);
    return inside * inside / (2 * width) + most(p - width, 0);
}

/* Where one row of voxels falls in one view. */
typedef struct {
    double *zoom;
    int32_t *first;
    float *left, *wide, *narrow, *weights, *line;
} Shadows;

static Shadows shadows_for(const Cone *c) {
    Size n = c->width, longest = padded(c->depth > c->rows ? c->depth : c->rows);
    double *zoom = calloc((6 + c->taps) * n + longest + 2 * PAD, sizeof(float));
    if (!zoom) abort();
    float *f = (float *)(zoom + n);
    return (Shadows){zoom, (int32_t *)f, f + n, f + 2 * n, f + 3 * n, f + 4 * n, f + (4 + c->taps) * n + PAD};
}

static void cast(const Cone *c, double angle, Size row, Shadows s) {
    double cosine = cos(angle), sine = sin(angle), y = row - (c->height - 1) / 2.0;
    double middle = (c->width - 1) / 2.0, source = c->source, focus = c->focus, column = c->column;
    int width = c->width;
    SIMD for (int i = 0; i < width; i++) {
        double x = i - middle, near = 1 / (source - x * sine + y * cosine);
        double slope = (x * cosine + y * sine) * near, zoom = focus * near;
        float a = zoom * fabs(cosine + slope * sine), b = zoom * fabs(sine - slope * cosine);
        s.wide[i] = most(a, b), s.narrow[i] = most(least(a, b), 1e-4f), s.zoom[i] = zoom;
        double left = column + 0.5 + focus * slope - 0.5 * (s.wide[i] + s.narrow[i]);
        s.first[i] = (int32_t)left - (left < (int32_t)left);
        s.left[i] = left - s.first[i];
    }
    for (int tap = 0; tap < c->taps; tap++) {
        float *weights = s.weights + tap * width;
        SIMD for (int i = 0; i < width; i++) {
            float p = tap - s.left[i], a = s.wide[i], b = s.narrow[i];
            weights[i] = (ramp(p + 1, b) - ramp(p + 1 - a, b) - ramp(p, b) + ramp(p - a, b)) / a;
        }
    }
}

/* The integrals of `line` over a vector of cells, each `step` long, from `start` on. It has `count`
   values between PAD zeros, and the cells reach some of them. */
INLINE Vector integrals(const float *line, Size count, double start, float step) {
    Size base = floored(start);
    Vector lanes, sum = {0}, none = {0};
    for (int lane = 0; lane < LANES; lane++) lanes[lane] = lane;
    Vector from = (float)(start - base) + lanes * step, rest = none + step;
    Integers index = __builtin_convertvector(from, Integers);
    Vector room = 1 - (from - __builtin_convertvector(index, Vector));
#ifndef __clang__
    if (step <= 1.75f - 2.0f / LANES) { /* two vectors hold all that they reach */
        Vector low = load(line + base, LANES), high = load(line + base + LANES, LANES);
        Vector first = choose(room < rest, room, rest);
        sum = first * __builtin_shuffle(low, high, index), rest -= first;
        if (step <= 1) return sum + rest * __builtin_shuffle(low, high, index + 1);
        Vector second = choose(rest < 1, rest, none + 1);
        sum += second * __builtin_shuffle(low, high, index + 1);
        return sum + (rest - second) * __builtin_shuffle(low, high, index + 2);
    }
#endif
    for (Size tap = 0; tap < step + 1; tap++, room = none + 1) {
        Vector share = choose(room < rest, room, rest), values;
        for (int lane = 0; lane < LANES; lane++) {
            Size at = base + index[lane] + tap;
            values[lane] = at >= 0 && at < count ? line[at] : 0;
        }
        sum += share * values, rest -= share;
    }
    return sum;
}

/* Runs the statement for each vector, from cell `k` on, that reaches any of `count` values. */
#define EACH_VECTOR(k, cells, start, step, count) \
    for (Size k = 0; k < (cells) && (start) + k * (step) < (count); k += LANES) \
        if ((start) + (k + LANES) * (step) > 0)

static void project_row(const Cone *c, Shadows s, const float *voxels, float *view) {
    Size depth = padded(c->depth), rows = padded(c->rows), width = c->width;
    for (Size i = 0; i < width; i++) {
        Size first = s.first[i], low = first < 0 ? -first : 0, high = smaller(c->taps, c->columns - first);
        if (low >= high) continue;
        double step = 1 / s.zoom[i], start = c->level + 0.5 - (c->row + 0.5) * step;
        float gain = s.zoom[i] * s.zoom[i];
        for (Size k = 0; k < depth; k += LANES) store(s.line + k, load(voxels + i * depth + k, LANES), LANES);
        EACH_VECTOR(k, rows, start, step, c->depth) {
            Vector own = gain * integrals(s.line, c->depth, start + k * step, step);
            for (Size tap = low; tap < high; tap++) {
                float *to = view + (first + tap) * rows + k;
                store(to, load(to, LANES) + s.weights[tap * width + i] * own, LANES);
            }
        }
    }
}

static void back_project_row(const Cone *c, Shadows s, const float *view, float *voxels) {
    Size depth = padded(c->depth), rows = padded(c->rows), width = c->width;
    for (Size i = 0; i < width; i++) {
        Size first = s.first[i], low = first < 0 ? -first : 0, high = smaller(c->taps, c->columns - first);
        if (low >= high) continue;
        double step = s.zoom[i], start = c->row + 0.5 - (c->level + 0.5) * step;
        for (Size k = 0; k < rows; k += LANES) {
            Vector sum = {0};
            for (Size tap = low; tap < high; tap++)
                sum += s.weights[tap * width + i] * load(view + (first + tap) * rows + k, LANES);
            store(s.line + k, sum, LANES);
        }
        EACH_VECTOR(k, depth, start, step, c->rows) {
            float *to = voxels + i * depth + k;
            store(to, load(to, LANES) + (float)step * integrals(s.line, c->rows, start + k * step, step), LANES);
        }
    }
}

/* `out` starts at zero. A thread takes a few views or one row of voxels, which no other writes. */
void project(Size threads, Size items, Size views, Size transpose, const Cone *c,
             const double *angles, const float *x, float *out) {
    Size line = c->width * padded(c->depth), view = c->columns * padded(c->rows);
    Size tasks = transpose ? c->height : (views + VIEWS - 1) / VIEWS;
    PARALLEL(task, items * tasks, items * views * c->height * line) {
        Size item = task / tasks, own = task % tasks;
        Shadows s = shadows_for(c);
        for (Size y = transpose ? own : 0; y < (transpose ? own + 1 : c->height); y++)
            for (Size a = transpose ? 0 : own; a < views; a += transpose ? 1 : tasks) {
                Size voxels = (item * c->height + y) * line, rays = (item * views + a) * view;
                cast(c, angles[a], y, s);
                if (transpose) back_project_row(c, s, x + rays, out + voxels);
                else project_row(c, s, x + voxels, out + rays);
            }
        free(s.zoom);
    }
}
