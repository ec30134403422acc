/* Small dense matrices, stored by columns. */

#include <math.h>
#include <string.h>

/* y += weight * A x */
static void add_product(double *y, double weight, const double *A, const double *x, int rows,
                        int columns) {
    for (int j = 0; j < columns; j++, A += rows) {
        const double factor = weight * x[j];
        for (int i = 0; i < rows; i++) y[i] += factor * A[i];
    }
}

/* y += weight * x */
static void add(double *y, double weight, const double *x, int count) {
    for (int i = 0; i < count; i++) y[i] += weight * x[i];
}

/* The largest modulus; infinite if an entry is not a number. */
static double peak(const double *x, int count) {
    double largest = 0;
    for (int i = 0; i < count; i++)
        if (!(fabs(x[i]) <= largest)) largest = isnan(x[i]) ? HUGE_VAL : fabs(x[i]);
    return largest;
}

typedef struct {
    double lu[ORDER * ORDER];
    int pivots[ORDER];
} Factors;

/* Overwrite f->lu with its factors, by partial pivoting. Returns 0 for a singular matrix. */
static int factor(Factors *f) {
    for (int k = 0; k < ORDER; k++) {
        double *column = f->lu + k * ORDER;
        int p = k;
        for (int i = k + 1; i < ORDER; i++)
            if (fabs(column[i]) > fabs(column[p])) p = i;
        if (!(fabs(column[p]) > 0)) return 0;
        f->pivots[k] = p;
        for (double *other = f->lu; p != k && other < f->lu + ORDER * ORDER; other += ORDER) {
            const double kept = other[k];
            other[k] = other[p];
            other[p] = kept;
        }
        column[k] = 1 / column[k];
        for (int i = k + 1; i < ORDER; i++) column[i] *= column[k];
        for (double *other = column + ORDER; other < f->lu + ORDER * ORDER; other += ORDER)
            add(other + k + 1, -other[k], column + k + 1, ORDER - k - 1);
    }
    return 1;
}

/* Overwrite b with the solution. */
static void solve(const Factors *f, double *b) {
    for (int k = 0; k < ORDER; k++) {
        const double kept = b[k];
        b[k] = b[f->pivots[k]];
        b[f->pivots[k]] = kept;
    }
    for (int k = 0; k < ORDER; k++) add(b + k + 1, -b[k], f->lu + k * ORDER + k + 1, ORDER - k - 1);
    for (int k = ORDER - 1; k >= 0; k--) {
        b[k] *= f->lu[k * ORDER + k];
        add(b, -b[k], f->lu + k * ORDER, k);
    }
}
