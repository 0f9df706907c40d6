/* Many small problems at once, one in each lane. */
#include "common.h"

enum { MOST_ROWS = 32, MOST_COLUMNS = 64, WIDE = LANES / 2 };
typedef double Doubles __attribute__((vector_size(4 * LANES)));

/* Gram and Schmidt's method on the rows of `basis` times each item's `gains`. */
void orthonormal_rows(Size threads, Size items, Size rows, Size n, const float *basis,
                      const float *gains, float share, float margin, float *out) {
    PARALLEL(task, (items + WIDE - 1) / WIDE, items * rows * n) {
        Doubles gain[MOST_COLUMNS] = {{0}}, done[MOST_ROWS][MOST_COLUMNS];
        Size first = task * WIDE, count = smaller(WIDE, items - first);
        for (Size lane = 0; lane < count; lane++)
            for (Size j = 0; j < n; j++) gain[j][lane] = gains[(first + lane) * n + j];
        for (Size i = 0; i < rows; i++) {
            Doubles *row = done[i], before = {0}, after = {0}, overlaps[MOST_ROWS], scale;
            for (Size j = 0; j < n; j++) row[j] = gain[j] * (double)basis[i * n + j], before += row[j] * row[j];
            for (Size k = 0; k < i; k++) {
                Doubles sum = {0};
                for (Size j = 0; j < n; j++) sum += row[j] * done[k][j];
                overlaps[k] = sum;
            }
            for (Size j = 0; j < n; j++) {
                for (Size k = 0; k < i; k++) row[j] -= overlaps[k] * done[k][j];
                after += row[j] * row[j];
            }
            for (Size lane = 0; lane < WIDE; lane++) {
                double floor = share * before[lane], size = after[lane] + floor;
                scale[lane] = floor > 0 && size > margin * floor ? 1 / sqrt(size) : 0;
            }
            for (Size j = 0; j < n; j++) row[j] *= scale;
            for (Size lane = 0; lane < count; lane++)
                for (Size j = 0; j < n; j++) out[((first + lane) * rows + i) * n + j] = row[j][lane];
        }
    }
}
