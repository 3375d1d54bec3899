"""Cholesky factors ordered for separation of variables (Genz, 1992)."""

from libc.math cimport M_SQRT1_2, erfc, exp, log, log1p, sqrt
from scipy.linalg.cython_blas cimport dgemm, dgemv, dswap

import numpy as np

# A row with less residual variance than this is a function of the variables so far.
cdef double SINGULAR = 1e-13
cdef double FAR = 25  # beyond this, a tail is taken from its leading term
cdef double TINY_PIVOT = 1e-4  # a smaller variance waits its turn: it would magnify rounding
cdef int PANEL = 48  # steps between two updates of the whole matrix


cdef inline double _tail(double x) noexcept nogil:
    return 0.0 if x > 38 else 0.5 * erfc(M_SQRT1_2 * x)


cdef inline double _minus_log_chance(double low, double high) noexcept nogil:
    """-log P(low < Z < high), well enough to order the rows."""
    if low + high < 0:
        low, high = -high, -low
    if low > FAR:
        return 0.5 * low * low + log(low) + 1 - log(min(low * (high - low), 1) + 1e-300)
    if low < -1:
        return 1e-300 - log1p(-_tail(-low) - _tail(high))
    return -log(max(_tail(low) - _tail(high), 1e-300))


cdef inline double _truncated_mean(double low, double high) noexcept nogil:
    """E[Z | low < Z < high], as well."""
    if low + high < 0:
        return -_truncated_mean(-high, -low)
    if low > FAR or high - low < 1e-4:
        return low + min(0.5 * (high - low), 1 / max(low, 1))
    return 0.3989422804014327 * (exp(-0.5 * low * low) - exp(-0.5 * high * high)) / (
        _tail(low) - _tail(high))


cdef enum:  # what is kept of each point, beside its row of the factor
    LOW, HIGH, VARIANCE, CENTRE, POINT, COLUMN, FIELDS


cdef void _swap(double* a, double* factor, double[:, ::1] state, int m, int i, int j) noexcept nogil:
    """Exchange two points, of which i is the first that is still open."""
    cdef int one = 1, rest = m - i, fields = FIELDS
    if i != j:
        dswap(&rest, a + <Py_ssize_t> i * m + i, &one, a + <Py_ssize_t> j * m + i, &one)
        dswap(&rest, a + <Py_ssize_t> i * m + i, &m, a + <Py_ssize_t> i * m + j, &m)
        dswap(&i, factor + <Py_ssize_t> i * m, &one, factor + <Py_ssize_t> j * m, &one)
        dswap(&fields, &state[i, 0], &one, &state[j, 0], &one)


cdef int _next_pivot(double[:, ::1] state, int start, int m) noexcept nogil:
    """The open point that is likeliest to fail."""
    cdef int j, pivot = start
    cdef double best = -1, sd, risk
    for j in range(start, m):
        sd = sqrt(state[j, VARIANCE])
        risk = _minus_log_chance((state[j, LOW] - state[j, CENTRE]) / sd,
                             (state[j, HIGH] - state[j, CENTRE]) / sd)
        if sd * sd < TINY_PIVOT:
            risk = min(risk, 1) * sd * sd / TINY_PIVOT
        if risk > best:
            pivot, best = j, risk
    return pivot


cdef void _chain(
    double* a, double* factor, double[:, ::1] state, int m, int first, double sign,
    double[:, ::1] rows_out, double[:, ::1] table_out,
) noexcept nogil:
    """Write low < W < high as bounds on independent normals in turn. a (m, m) is overwritten.

    Z[0] is sign W[first]. Later, or if first < 0, the row that is likeliest to fail comes next.
    """
    cdef int done = 0, step = 0, applied = 0, fields = FIELDS, one = 1, pivot, j, k, width, rest
    cdef double sd, value, mean, plus = 1, minus = -1
    cdef double* row
    while done < m:
        pivot = first if step == 0 and first >= 0 else _next_pivot(state, done, m)
        _swap(a, factor, state, m, done, pivot)
        width, rest, row = step - applied, m - done, factor + <Py_ssize_t> done * m + applied
        for j in range(done, m):
            state[j, COLUMN] = a[<Py_ssize_t> done * m + j]
        if width:
            dgemv("T", &width, &rest, &minus, row, &m, row, &one, &plus, &state[done, COLUMN], &fields)
        sd = sqrt(state[done, VARIANCE])
        state[done, COLUMN] = sd * sd
        mean = _truncated_mean((state[done, LOW] - state[done, CENTRE]) / sd,
                               (state[done, HIGH] - state[done, CENTRE]) / sd)
        pivot = done
        for j in range(pivot, m):
            value = state[j, COLUMN] / sd
            state[j, CENTRE] += value * mean
            state[j, VARIANCE] -= value * value
            if step == 0:
                value *= sign
            factor[<Py_ssize_t> j * m + step] = value
            if j == pivot or state[j, VARIANCE] < SINGULAR:
                for k in range(step):
                    rows_out[done, k] = factor[<Py_ssize_t> j * m + k] / value
                table_out[done, 0] = state[j, LOW if value > 0 else HIGH] / value
                table_out[done, 1] = state[j, HIGH if value > 0 else LOW] / value
                table_out[done, 2], table_out[done, 3] = step, state[j, POINT]
                table_out[done, 4] = value
                _swap(a, factor, state, m, done, j)
                done += 1
        step += 1
        width, rest, row = step - applied, m - done, factor + <Py_ssize_t> done * m + applied
        if width == PANEL and rest:
            dgemm("T", "N", &rest, &rest, &width, &minus, row, &m, row, &m, &plus,
                  a + <Py_ssize_t> done * m + done, &m)
            applied = step


def chains(const double[:, ::1] correlation, const double[::1] low, const double[::1] high,
           const int[::1] points, const double[::1] signs):
    """Chain c is the event that point i = points[c] leaves (low, high) and none before it does.

    It leaves upward if signs[c] > 0, else downward. i = -1 asks that no point leaves at all.
    Row r says bounds[r, 0] < Z[step] + rows[r, :step] Z[:step] < bounds[r, 1], where the middle is
    its point's W over its unit. Returns rows (R, M), bounds (R, 2) and steps (R,); where each
    chain starts in them; and the rows' points and units. A step's first row is its pivot.
    """
    cdef int size = correlation.shape[0], count = points.shape[0], c, i, j, k, m
    if not (correlation.shape[1] == low.shape[0] == high.shape[0] == size
            and signs.shape[0] == count and -1 <= np.min(points) and np.max(points) < size):
        raise ValueError("the bounds, points and signs do not fit the matrix")
    sizes = np.where(np.asarray(points) < 0, size, np.asarray(points) + 1)
    cdef int[::1] starts = np.concatenate([[0], sizes.cumsum()]).astype(np.intc)
    cdef double[:, ::1] rows = np.zeros((starts[count], size)), table = np.empty((starts[count], 5))
    cdef double[:, ::1] a = np.empty((size, size)), factor = np.zeros((size, size))
    cdef double[:, ::1] state = np.empty((size, FIELDS))
    with nogil:
        for c in range(count):
            i, m = points[c], starts[c + 1] - starts[c]
            for j in range(m):
                state[j, LOW], state[j, HIGH], state[j, POINT] = low[j], high[j], j
                state[j, VARIANCE], state[j, CENTRE] = 1, 0
                for k in range(m):
                    (&a[0, 0])[<Py_ssize_t> j * m + k] = correlation[j, k]
            if i >= 0 and signs[c] > 0:
                state[i, LOW], state[i, HIGH] = high[i], 1e300
            elif i >= 0:
                state[i, LOW], state[i, HIGH] = -1e300, low[i]
            _chain(&a[0, 0], &factor[0, 0], state, m, i, signs[c], rows[starts[c]:], table[starts[c]:])
    bounds, (steps, order, units) = np.asarray(table)[:, :2].copy(), np.asarray(table).T[2:]
    return np.asarray(rows), bounds, steps.astype(np.intc), np.asarray(starts), order.astype(int), units
