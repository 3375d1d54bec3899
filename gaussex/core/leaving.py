"""Leaving a rectangle, as a sum of disjoint rectangles: one for each way to be first to leave.

With the variables in some order, P(leave) = Σ_j P(X_j is beyond a limit, and no earlier X_i is).
Each term is at most the sum, so the sum is accurate in relative terms however small it is.
"""

import math

import numpy as np

from gaussex.core.jit import inner, plain_jit
from gaussex.core.small_chain import Boxes
from gaussex.core.small_paths import FURTHEST
from gaussex.inputs.types import Array

_BELOW = 0  # the two sides on which a variable can leave
_ABOVE = 1
_NEGLIGIBLE = 100.0  # a log ratio at which one way to leave is lost beside another


@inner
def _gap_of(boxes: Boxes, box: int, point: int, side: int) -> float:
    """Return how many sds a limit lies out from the mean."""
    sd = math.sqrt(boxes.covs[boxes.which[box], point, point])
    if side == _ABOVE:
        return boxes.high[box, point] / sd
    return -boxes.low[box, point] / sd


@inner
def _own_gap(boxes: Boxes, box: int, point: int) -> float:
    """Return the lesser of a variable's two gaps."""
    below = _gap_of(boxes, box, point, np.int64(_BELOW))
    above = _gap_of(boxes, box, point, np.int64(_ABOVE))
    return min(below, above)


@inner
def is_negligible(gap: float, nearest: float) -> bool:
    """Return whether leaving by a limit so far out is lost beside leaving by the nearest one."""
    exponent = max(gap, 0.0) ** 2 / 2
    return exponent == np.inf or exponent > max(nearest, 0.0) ** 2 / 2 + _NEGLIGIBLE


@inner
def _rank_by_gap(boxes: Boxes, box: int, order_out: Array) -> None:
    """Sort the variables by insertion, so that the likeliest to leave is first."""
    for point in range(len(order_out)):
        gap = _own_gap(boxes, box, point)
        place = point
        while place > 0 and _own_gap(boxes, box, order_out[place - 1]) > gap:
            order_out[place] = order_out[place - 1]
            place -= 1
        order_out[place] = point


@inner
def _is_symmetric(boxes: Boxes, box: int) -> bool:
    """Return whether -X leaves exactly when X does, so that one side's terms stand for both."""
    symmetric = True
    for point in range(boxes.low.shape[1]):
        symmetric &= boxes.low[box, point] == -boxes.high[box, point]
    return symmetric


@inner
def _write_term(
    boxes: Boxes, box: int, order: Array, rank: int, side: int, terms_out: Boxes, row: int
) -> None:
    """Write the rectangle in which the variable of this rank is the first to leave, on one side."""
    terms_out.which[row] = boxes.which[box]
    for place in range(len(order)):
        point = order[place]
        held = place < rank
        terms_out.low[row, point] = boxes.low[box, point] if held else -np.inf
        terms_out.high[row, point] = boxes.high[box, point] if held else np.inf
        terms_out.width[row, point] = boxes.width[box, point] if held else np.inf
    point = order[rank]
    if side == _ABOVE:
        terms_out.low[row, point] = boxes.high[box, point]
    else:
        terms_out.high[row, point] = boxes.low[box, point]


@inner
def list_ways(boxes: Boxes, box: int, ranking: Array, terms_out: Boxes) -> tuple[int, int, float]:
    """Write the terms of one rectangle that matter, with the likeliest variable to leave first.

    It returns their number, the number of ways to leave that each stands for, and the gap of the
    nearest limit. The ranking (d,) is a work array.
    """
    _rank_by_gap(boxes, box, ranking)
    nearest = _own_gap(boxes, box, ranking[0])
    symmetric = _is_symmetric(boxes, box)
    count = int(np.int64(0))  # A literal would make Numba compile `_write_term` once more.
    for rank in range(len(ranking)):
        for side in range(_ABOVE if symmetric else _BELOW, _ABOVE + 1):
            if not is_negligible(_gap_of(boxes, box, ranking[rank], side), nearest):
                _write_term(boxes, box, ranking, rank, side, terms_out, count)
                count += 1
    return count, 2 if symmetric else 1, nearest


@plain_jit
def fill_terms(boxes: Boxes, natural: Array, sides: Array, points: Array, terms_out: Boxes) -> None:
    """Write the given T terms of each rectangle, in natural order. A negligible one is empty."""
    for box in range(len(boxes.which)):
        nearest = np.inf
        for point in natural:
            nearest = min(nearest, _own_gap(boxes, box, point))
        for term in range(len(points)):
            row = box * len(points) + term
            _write_term(boxes, box, natural, points[term], sides[term], terms_out, row)
            if is_negligible(_gap_of(boxes, box, points[term], sides[term]), nearest):
                for point in natural:
                    terms_out.width[row, point] = 0


@plain_jit
def is_within_reach(boxes: Boxes) -> bool:
    """Return whether every finite limit lies within `FURTHEST` sds of its mean."""
    for box in range(len(boxes.which)):
        for point in range(boxes.low.shape[1]):
            variance = boxes.covs[boxes.which[box], point, point]
            for limit in (boxes.low[box, point], boxes.high[box, point]):
                if abs(limit) < np.inf and not (limit / FURTHEST) ** 2 <= variance:
                    return False
    return True
