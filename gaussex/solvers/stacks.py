"""The probabilities of a stack of small rectangles, or those of leaving them."""

import functools
import threading
from typing import NamedTuple

import numpy as np

from gaussex.core import plackett
from gaussex.core.block import Block, Stream
from gaussex.core.lanes import WIDTH
from gaussex.core.small_chain import Boxes, new_chain
from gaussex.core.small_order import fill_orders
from gaussex.core.small_paths import BATCH, PARTS, Paths, new_features, new_paths
from gaussex.core.stacks import (
    DONE,
    ERROR,
    FEW_STEPS,
    LOG,
    OPEN,
    Goal,
    Ledger,
    Rules,
    Work,
    log_boxes,
    new_ledger,
)
from gaussex.inputs.types import Array, DType
from gaussex.solvers.rectangles import pause, some_of

_KEPT_POINTS = 2**16  # of one Sobol net. A rectangle that needs more shifts it again.
_NO_SLOPES = np.empty((1, 1, 0), np.float32)
_KEPT_WORK = 64  # sets of work arrays, which take longer to make than a small rectangle to sample
# The work between two returns to Python, which is about a tenth of a second at the most.
STEPS_BETWEEN_PAUSES = 2**16  # batches of points, times the dimension
_QUADRATURES_BETWEEN_PAUSES = 4096


class Estimates(NamedTuple):
    """Log probabilities, which are NaN where none was found."""

    logs: Array
    errors: Array
    fates: Array


@functools.lru_cache(maxsize=_KEPT_WORK)
def _work(size: int, thread: int) -> Work:
    """Return a thread's own work arrays."""
    which = np.zeros(2 * size, np.int64)
    terms = Boxes(np.empty((0, size, size)), which, *np.zeros((3, 2 * size, size)))
    return Work(
        chain=new_chain(size),
        three=plackett.new_standardised(),
        features=new_features(size),
        order=np.arange(size),
        ranking=np.arange(size),
        terms=terms,
    )


@functools.lru_cache(maxsize=_KEPT_WORK)
def _paths(size: int, dtype: DType, thread: int) -> Paths:
    """Return a thread's own batch of paths."""
    return new_paths(size, np.empty(0, dtype))


def by_quadrature(boxes: Boxes, goal: Goal, halt: threading.Event) -> Array:
    """Return log probabilities and their errors (2, B), with NaN where the quadrature fails."""
    count, size = boxes.low.shape
    work = _work(size, threading.get_ident())
    results = np.empty((2, count))
    for first in range(0, count, _QUADRATURES_BETWEEN_PAUSES):
        pause(halt)
        stop = min(first + _QUADRATURES_BETWEEN_PAUSES, count)
        plackett.log_probabilities_by_quadrature(
            boxes,
            goal.outside,
            goal.least_pivot,
            work.chain,
            work.three,
            results,
            first,
            stop,
        )
    return results


def _in_batches(words: Array) -> Array:
    """Return words (d, n) as (batches, d, BATCH)."""
    return np.ascontiguousarray(words.reshape(len(words), -1, BATCH).swapaxes(0, 1))


def independent_rules(size: int, points: int, key: int) -> Rules:
    """Return so many Sobol points, as `PARTS` independent scramblings side by side."""
    words = Block(key, 0, PARTS, 0, points // PARTS).words(Stream.ALONE, size, True)
    by_batch = words.reshape(size, PARTS, -1, WIDTH).transpose(2, 0, 1, 3).reshape(-1, size, BATCH)
    by_batch = np.ascontiguousarray(by_batch)
    return Rules(by_batch, by_batch[:0], _NO_SLOPES, independent=True)


@functools.lru_cache(maxsize=4)
def _all_rules(size: int) -> Rules:
    """Return the Sobol points and the periodic rules for runs of any length."""
    block = Block(0, 0, 1, 0, _KEPT_POINTS)
    words, slopes = zip(*(block.periodic(steps) for steps in range(2, FEW_STEPS + 1)))
    weights = np.array([slopes[0], *slopes], np.float32).reshape(FEW_STEPS, -1, BATCH)
    sobol = block.words(Stream.ALONE, size, True)
    return Rules(_in_batches(sobol), _in_batches(words[-1]), weights, independent=False)


def best_orders(boxes: Boxes) -> Array:
    """Return each rectangle's variables, with the likeliest to fail first (Genz, 1992)."""
    count, size = boxes.low.shape
    orders = np.empty((count, size), np.int64)
    fill_orders(boxes, new_chain(size), orders)
    return orders


def by_sampling(
    boxes: Boxes, goal: Goal, rules: Rules, keys: Array, floors: Array, halt: threading.Event
) -> Ledger:
    """Sample in float32, and again in float64 where that was too coarse."""
    count, size = boxes.low.shape
    ledger = new_ledger(floors, keys, size)
    thread = threading.get_ident()
    work = _work(size, thread)
    batches = max(STEPS_BETWEEN_PAUSES // size, 1)
    for dtype in (np.float32, np.float64):
        paths = _paths(size, dtype, thread)
        box = 0
        while box < count:
            pause(halt)
            box = log_boxes(boxes, goal, rules, ledger, work, paths, box, batches)
        if OPEN not in ledger.fates.tolist():
            break
    return ledger


def log_probabilities(
    boxes: Boxes, goal: Goal, keys: Array, halt: threading.Event, floors: Array | None = None
) -> Estimates:
    """Return the log probabilities, by quadrature where that serves, and else by sampling.

    Each rectangle has a key for its random numbers. A probability below its floor, which is a log,
    needs only the absolute error that the goal allows at that floor.
    """
    logs, errors = by_quadrature(boxes, goal, halt)
    fates = np.full(len(keys), DONE, np.int8)
    rest = np.isnan(logs).nonzero()[0]
    if len(rest):
        floors = np.full(len(rest), -np.inf) if floors is None else floors[rest]
        rules = _all_rules(boxes.low.shape[1])
        ledger = by_sampling(some_of(boxes, rest), goal, rules, keys[rest], floors, halt)
        logs[rest] = ledger.estimates[:, LOG]
        errors[rest] = ledger.estimates[:, ERROR]
        fates[rest] = ledger.fates
    return Estimates(logs, errors, fates)
