"""Cholesky factors ordered for separation of variables (Genz, 1992)."""

from libc.math cimport M_SQRT1_2, erfc, exp, sqrt

import numpy as np

# A row with less residual variance than this is a function of the variables so far.
cdef double SINGULAR = 1e-13


cdef inline double _tail(double x) noexcept nogil:
    return 0.5 * erfc(M_SQRT1_2 * x)


cdef inline double _truncated_mean(double low, double high) noexcept nogil:
    """E[Z | low < Z < high], well enough to order the rows."""
    cdef double mass = _tail(low) - _tail(high)
    if mass < 1e-12:
        return low if low > 0 else high
    return 0.3989422804014327 * (exp(-0.5 * low * low) - exp(-0.5 * high * high)) / mass


cdef void _chain(
    const double[:, ::1] correlation, double[::1] low, double[::1] high, int m, int first,
    double sign, double[:, ::1] factor, double[::1] variance, double[::1] centre, int[::1] done,
    double[:, ::1] rows_out, double[:, ::1] bounds_out, int[::1] steps_out,
) noexcept nogil:
    """Write low < W < high, on the first m points, as bounds on independent normals in turn.

    Output row r says bounds[r, 0] < Z[step] + rows[r, :step] Z[:step] < bounds[r, 1]. Z[0] is
    sign W[first]; later, or if first < 0, the row that is likeliest to fail comes next.
    """
    cdef int written = 0, step = 0, pivot, j, k
    cdef double best, miss, sd, value, mean
    for j in range(m):
        variance[j], centre[j], done[j] = 1, 0, 0
    while written < m:
        pivot, best = first, -1
        if step > 0 or first < 0:
            for j in range(m):
                if not done[j]:
                    sd = sqrt(variance[j])
                    miss = _tail((high[j] - centre[j]) / sd) + _tail((centre[j] - low[j]) / sd)
                    # A tiny pivot would magnify rounding in all the later rows.
                    miss = (miss + 1e-300) * min(1.0, 1e4 * variance[j])
                    if miss > best:
                        pivot, best = j, miss
        sd = sqrt(variance[pivot])
        mean = _truncated_mean((low[pivot] - centre[pivot]) / sd,
                               (high[pivot] - centre[pivot]) / sd)
        for j in range(m):
            if done[j]:
                continue
            value = correlation[pivot, j]
            for k in range(step):
                value -= factor[j, k] * factor[pivot, k]
            value = sd if j == pivot else value / sd
            centre[j] += value * mean
            variance[j] -= value * value
            if step == 0:
                value *= sign
            factor[j, step] = value
            if j == pivot or variance[j] < SINGULAR:
                for k in range(step):
                    rows_out[written, k] = factor[j, k] / value
                bounds_out[written, 0] = (low[j] if value > 0 else high[j]) / value
                bounds_out[written, 1] = (high[j] if value > 0 else low[j]) / value
                steps_out[written] = step
                done[j] = 1
                written += 1
        step += 1


def chains(const double[:, ::1] correlation, const double[::1] low, const double[::1] high,
           const int[::1] points, const double[::1] signs):
    """Chain c is the event that point i = points[c] leaves (low, high) and none before it does.

    It leaves upward if signs[c] > 0, else downward. i = -1 asks that no point leaves at all.
    Returns rows (R, M), bounds (R, 2) and steps (R,), and where each chain starts in them.
    """
    cdef int m = correlation.shape[0], count = points.shape[0], c, i, j
    if not (correlation.shape[1] == low.shape[0] == high.shape[0] == m
            and signs.shape[0] == count and -1 <= np.min(points) and np.max(points) < m):
        raise ValueError("the bounds, points and signs do not fit the matrix")
    sizes = np.where(np.asarray(points) < 0, m, np.asarray(points) + 1)
    cdef int[::1] starts = np.concatenate([[0], sizes.cumsum()]).astype(np.intc)
    cdef double[:, ::1] rows = np.zeros((starts[count], m)), bounds = np.empty((starts[count], 2))
    cdef int[::1] steps = np.empty(starts[count], np.intc), done = np.empty(m, np.intc)
    cdef double[:, ::1] factor = np.empty((m, m)), work = np.empty((4, m))
    with nogil:
        for c in range(count):
            i = points[c]
            for j in range(m):
                work[0, j], work[1, j] = low[j], high[j]
            if i >= 0 and signs[c] > 0:
                work[0, i], work[1, i] = high[i], 1e300
            elif i >= 0:
                work[0, i], work[1, i] = -1e300, low[i]
            _chain(correlation, work[0], work[1], starts[c + 1] - starts[c], i, signs[c], factor,
                   work[2], work[3], done, rows[starts[c]:], bounds[starts[c]:], steps[starts[c]:])
    return np.asarray(rows), np.asarray(bounds), np.asarray(steps), np.asarray(starts)
