"""The tilted paths of one small rectangle, a batch at a time, and the error of their mean.

The points of a rectangle are cut into `PARTS` runs, each of which is a net. The spread between the
runs overstates the error of their mean, since together they are a finer net.
"""

import math
from typing import NamedTuple

import numpy as np

from gaussex.core.chain_steps import (
    DISTANT,
    FAR,
    HIGH,
    KNOWN_TANGENT,
    LOW,
    NARROW,
    NEAR,
    UNDRAWN,
    Steps,
    tilted_steps,
)
from gaussex.core.jit import inner, jit
from gaussex.core.lanes import WIDTH, load, minimum, store
from gaussex.core.small_chain import (
    LOG_MASS,
    LOWER,
    MEAN,
    SHIFT,
    SPAN,
    TILT,
    UPPER,
    VARIANCE,
    Chain,
    normal_tail,
)
from gaussex.core.special import exp
from gaussex.inputs.types import Array

PARTS = 8
BATCH = PARTS * WIDTH  # points that go through the steps together
ROUGH_TILT = 1e-2  # a gain in the log weight that is not worth another step, for a value
EXACT_TILT = 1e-11  # and for a value that must be smooth. The last step squares it.
FURTHEST = 1e6  # sds, from which the log weights are lost in rounding
INFINITE = 1e140  # sds, from which a limit is infinite: its square is close to overflowing
LOG_TERMS = 30.0  # what the logs of a distance and a width add to log P, for each variable
LEAST_TOTAL = 1e-30  # stands for a sum of weights that is zero
NOISY = 0.1  # a rounding error of the log weights, from which the saddle is better than a sample
_FITTING = 1e-7, 1e-13  # the error of a step's special functions, in float32 and float64
_ROUNDING = 1e-7, 1e-15  # and that of its log mass, for each unit of its size
_DISTANT_FROM = 9.0, 25.0  # sds, beyond which a tail would underflow in each
_NARROW_BELOW = 1e-5  # a width at which the difference of two tails has lost too many digits
_SPREAD = 6.0  # sds of a step's known part that its kind must allow for
EVEN_WEIGHTS = 30  # times the mean, up to which the largest weight is no sign of trouble
_MOST_LOG_WEIGHT = 60  # at which a weight is cut off, short of overflowing float32
# A truncated normal has an exponential tail, which a normal with this many times its variance
# covers as far out as matters.
_TAIL_INFLATION = 4
# The columns of the features. Widths are fractions of the unit cube.
_DIP_EFFECT = 0
_DIP_WIDTH = 1
_SLOPE_EFFECT = 2
_SLOPE_WIDTH = 3
_BEYOND_CLIFF = 4
_CLIFF_WIDTH = 5


class Paths(NamedTuple):
    """A rectangle as `tilted_steps` reads it, and one batch of its draws."""

    steps: Steps
    states: Array
    masses: Array
    weights: Array
    zeros: Array


@jit
def new_paths(size: int, like: Array) -> Paths:
    """Return the work arrays for so many dimensions, in the type of `like`."""
    starts = np.zeros(size + 1, np.int64)
    columns = np.zeros(size * size, np.int64)
    for k in range(size):
        starts[k + 1] = starts[k] + k
        for j in range(k):
            columns[starts[k] + j] = j
    real = like.dtype
    steps = Steps(
        starts,
        columns,
        np.zeros(size * size, real),
        np.zeros((size, 6), real),
        np.arange(size + 1),
        np.zeros((size, 5), np.int64),
        np.zeros((size, 5), real),
        False,
    )
    states = np.zeros((size, BATCH), real)
    masses = np.zeros((size, BATCH), real)
    return Paths(steps, states, masses, np.zeros(BATCH, real), np.zeros(BATCH, real))


@inner
def lay_out(chain: Chain, count: int, steps: Steps) -> tuple[float, float]:
    """Fill the steps, and return the log weight on the path of means, and its rounding error."""
    table = chain.table
    double = 1 if steps.rows.itemsize == 8 else 0
    log_scale = 0.0
    sizes = 0.0
    exponents = 0.0
    for k in range(count):
        low = table[LOWER, k] - table[SHIFT, k]
        high = table[UPPER, k] - table[SHIFT, k]
        width = table[SPAN, k]
        mean = table[MEAN, k]
        tilt = table[TILT, k]
        for j in range(k):
            steps.entries[steps.starts[k] + j] = chain.factor[k, j]
        slope = math.sqrt(max(chain.coupling[k, k], 0.0))
        kind = NEAR if k < count - 1 else UNDRAWN
        if max(low, -high) + (_SPREAD * slope if double else slope) > _DISTANT_FROM[double]:
            kind = DISTANT
        steps.kinds[k, 0] = NARROW if width < _NARROW_BELOW else kind
        steps.kinds[k, 1] = width < np.inf
        steps.kinds[k, 2] = k
        steps.rows[k, LOW] = max(low, -FAR)
        steps.rows[k, HIGH] = min(high, FAR)
        steps.rows[k, KNOWN_TANGENT] = mean
        steps.steps[k, 0] = mean
        steps.steps[k, 1] = table[LOG_MASS, k]
        steps.steps[k, 3] = min(width, 1.0)
        log_scale += table[LOG_MASS, k] - tilt * (mean + tilt / 2)
        exponents += abs(table[LOG_MASS, k]) + abs(mean) * slope
        sizes += 1
        if width >= _NARROW_BELOW or not double:
            sizes += (1 + slope) / width
    return log_scale, _FITTING[double] * sizes + _ROUNDING[double] * exponents


@jit
def draw_batch(paths: Paths, count: int, words: Array, masses_out: Array) -> None:
    """Draw the states, and their weights over the scale. `masses_out` may be empty."""
    nothing = paths.masses[:0]
    logs = paths.weights
    logs[:] = 0
    first = int(np.int64(0))  # A literal would make Numba compile the steps once more.
    tilted_steps(
        paths.steps,
        first,
        count,
        nothing,
        words,
        paths.zeros,
        paths.states,
        logs,
        nothing,
        masses_out,
    )
    for at in range(0, BATCH, WIDTH):
        store(logs, at, exp(minimum(load(logs, at), _MOST_LOG_WEIGHT)))


@inner
def known_variance(chain: Chain, step: int) -> float:
    """Return a generous variance for the part of a step that the earlier ones have fixed."""
    variance = 0.0
    for j in range(step):
        variance += chain.factor[step, j] ** 2 * min(
            _TAIL_INFLATION * chain.table[VARIANCE, j], 1.0
        )
    return variance


def new_features(size: int) -> Array:
    """Return the work array of `narrow_features`."""
    return np.zeros((size, 6))


@inner
def narrow_features(chain: Chain, count: int, features_out: Array) -> None:
    """Describe, for each step, three features of the integrand that the points may fail to show.

    1. A bound that seldom binds takes much of the weight from few of the paths: its tail over all
       of them, against its tail on those where it matters most.
    2. A steep row makes a narrow slope, which may be missed whole.
    3. From further off that slope is a cliff. All the runs may then have the same number of points
       beyond it, and so no spread, although its place is known only to within one point.
    """
    table = chain.table
    for k in range(count):
        variance = known_variance(chain, k)
        known = table[SHIFT, k] - table[TILT, k]
        gap = max(min(known - table[LOWER, k], table[UPPER, k] - known), 0.0)
        sd = math.sqrt(1 + variance)
        overall = normal_tail(gap / sd)
        dip = normal_tail(gap / (1 + variance))
        features_out[k, _DIP_EFFECT] = dip * min(variance, 1.0)
        features_out[k, _DIP_WIDTH] = overall / max(dip, 1e-300)
        features_out[k, _SLOPE_EFFECT] = 2 * overall if variance > 1 else 0.0
        features_out[k, _SLOPE_WIDTH] = 1 / sd
        features_out[k, _BEYOND_CLIFF] = overall if variance > 1 else 0.0
        features_out[k, _CLIFF_WIDTH] = math.exp(-((gap / sd) ** 2) / 2) / sd


@inner
def _missed(effect: float, width: float, n: int) -> float:
    """Return the error from one narrow feature, as `estimators.unseen.NarrowFeatures` has it."""
    return effect * width / (1 + n * width) ** 2 / 2


@inner
def unseen_error(features: Array, count: int, n: int, mean_weight: float) -> float:
    """Return the relative error from the features that so many points may have missed."""
    narrow = 0.0
    cliffs = 0.0
    for k in range(count):
        narrow += _missed(features[k, _DIP_EFFECT], features[k, _DIP_WIDTH], n)
        narrow += _missed(features[k, _SLOPE_EFFECT], features[k, _SLOPE_WIDTH], n)
        on_cliff = features[k, _CLIFF_WIDTH] * n / PARTS  # points of each run
        cliffs += (min(features[k, _BEYOND_CLIFF], 0.5 / n) / (1 + on_cliff) ** 2) ** 2
    return narrow + math.sqrt(cliffs) / mean_weight
