"""The choice of a source for a kernel on given points."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from gaussex.core import costs
from gaussex.core.threads import interruptibly, single_blas
from gaussex.inputs.arrays import cropped
from gaussex.inputs.errors import TooLarge
from gaussex.inputs.machine import memory
from gaussex.inputs.types import Array
from gaussex.sources.accuracy import FEWEST_LARGE, Accuracy
from gaussex.sources.base import Source
from gaussex.sources.column_check import sample_size
from gaussex.sources.dense import from_covariance, reciprocal, require_dense
from gaussex.sources.factor import Factor, leading_columns
from gaussex.sources.fft import BYTES_PER_CELL, Circulant, Correlation, embed, gap_of, tabulate
from gaussex.sources.neighbours import GROUP, Neighbours, Survey, survey

T = TypeVar("T")

_ALWAYS_DENSE = 500  # points, up to which a dense factor is quicker to make than a low rank
_MOST_RANK, _QUICK_RANK = 1500, 400  # beyond, a dense factor or another source draws faster
_QUICK_ENTRIES, _ENTRIES_TRUNCATED = 1.5e8, 1e8  # of a low-rank factor: about a gigabyte
_QUICK_FACTOR = 6000  # points that are factored in seconds
_CELL_WORTH, _CELL_WORTH_LARGE = 600, 100  # entries of a matrix for a torus's cell, below and above
_SNUG_TORUS = 4.6  # times the grid on each axis: on a larger torus, neighbours draw faster
# The variance that a low rank may leave out: as rounding, as a small bias, and as a last resort.
_RESIDUAL, _SMALL_RESIDUAL, _LAST_RESORT = 1e-12, 1e-9, 1e-4
_SLOW_DENSE = 15_000  # points from which a truncated factor is worth its bias
_SUBSAMPLE = 2000  # points on which a low rank is tried first
_AT_ONCE = 48  # columns of a low-rank factor
_PARENTS = 96, 160, 320, 640  # of a group of neighbours, in turn. The first serves only on a line.
_GAIN = 12  # doubling the parents seldom divides the bias by more


@dataclass
class LazyMatrix:
    """A covariance matrix that is computed on demand, and the sources that were made from it."""

    between: Callable[[Array, Array], Array]  # among two sets of points, which may be one object
    points: Array
    sd: Array
    rough: bool  # known not to have a low rank
    mask: Array | None = None  # with lags: the grid of a stationary kernel
    lags: Correlation | None = None
    made: dict[object, Any] = field(default_factory=dict)

    def once(self, make: Callable[..., T], *arguments: float) -> T:
        """make(self, *arguments). A choice never looks at what is here, so it has no memory."""
        if (key := (make, arguments)) not in self.made:
            self.made[key] = make(self, *arguments)
        return cast(T, self.made[key])

    @property
    def entries(self) -> float:
        """About how many numbers its sources hold."""
        return (
            sum(each.cost for each in self.made.values() if isinstance(each, Source))
            / costs.MULTIPLY_ADD
        )

    @functools.cached_property
    def fingerprint(self) -> tuple[int, float]:
        """What tells these points from the others of one call, so that each is paid for once."""
        return len(self.sd), float(np.square(self.points).sum())

    @functools.cached_property
    def scale(self) -> Array:
        return reciprocal(self.sd)

    def correlations(self, rows: Array, columns: Array) -> Array:
        matrix = self.between(rows, columns) * self.scale[columns]
        matrix *= self.scale[rows, None]
        return matrix


class _Attempt(NamedTuple):
    """An approximate source that could be tried, and the work of that where it is not small."""

    make: Callable[[], Source | None]
    parents: int = 0  # for the Vecchia approximation
    work: float = 0.0


def choose_source(
    cov: LazyMatrix, most_dense: float, most_cells: float, accuracy: Accuracy | None = None
) -> Source:
    """Return the cheapest source that fits, and is exact or else as accurate as was asked."""
    if accuracy is None:
        return _exact(cov, most_dense, most_cells)
    size = len(cov.sd)
    best = None
    if size > accuracy.exact_up_to and cov.sd.any():
        best, bias = _best_approximation(cov, most_cells, accuracy)
        if best is not None and bias <= accuracy.bias:
            return _charged(best, cov, accuracy)
    if best is not None and costs.dense_factor(size) > accuracy.work:
        most_dense = 0
    may_mend = not accuracy.may_refuse or costs.EIGENVECTOR_TERM * size**3 <= accuracy.work
    try:
        return _charged(_exact(cov, most_dense, most_cells, may_mend), cov, accuracy)
    except TooLarge:
        if best is None:
            raise
        return _charged(best, cov, accuracy)


def _charged(source: Source, cov: LazyMatrix, accuracy: Accuracy) -> Source:
    """Charge the call for making a source. The Vecchia approximation has been charged already."""
    if isinstance(source, Circulant):
        accuracy.charge((cov.fingerprint, source.torus), costs.EMBEDDING * math.prod(source.torus))
    elif not isinstance(source, Neighbours):
        entries = source.size * source.rank
        work = entries * (costs.COVARIANCE + costs.CHOLESKY_TERM * source.rank)
        if source.repair:
            work += costs.EIGENVECTOR_TERM * source.size**3
        accuracy.charge((cov.fingerprint, source.name, source.rank), work)
    return source


def _bias_of(source: Source, accuracy: Accuracy) -> float:
    """Return the bias, or its like for the correlations if they miss their tolerance by more."""
    bias = source.bias(accuracy)
    if accuracy.correlations == math.inf:
        return bias
    return max(bias, accuracy.bias * source.largest_error(accuracy) / accuracy.correlations)


def _best_approximation(
    cov: LazyMatrix, most_cells: float, accuracy: Accuracy
) -> tuple[Source | None, float]:
    """Try ever dearer approximations while one could be good enough. Return it and its bias."""
    best = None
    least = math.inf
    attempts = list(_approximations(cov, most_cells, accuracy))
    for place, attempt in enumerate(attempts):
        if attempt.work > costs.dense_factor(len(cov.sd)) / 2:
            break
        if attempt.work > accuracy.work and (best is not None or accuracy.may_refuse):
            break
        if best is not None and least > accuracy.bias * _GAIN ** (len(attempts) - place):
            break
        accuracy.charge((cov.fingerprint, attempt.parents), attempt.work)
        source = attempt.make()
        bias = math.inf if source is None else _bias_of(source, accuracy)
        if bias < least:
            best = source
            least = bias
        if least <= accuracy.bias:
            break
    return best, least


def _approximations(cov: LazyMatrix, most_cells: float, accuracy: Accuracy) -> Iterator[_Attempt]:
    """Yield a low rank, a small torus, and the Vecchia approximation with ever more parents."""
    size = len(cov.sd)
    if not cov.rough:
        yield _Attempt(functools.partial(cov.once, _low_rank, _quick_rank(size), _SMALL_RESIDUAL))
    if cov.mask is not None:
        snug = min(most_cells, _SNUG_TORUS**cov.mask.ndim * size)
        yield _Attempt(functools.partial(cov.once, _circulant, snug))
    on_a_line = cov.points.shape[1] == 1
    for parents in _PARENTS if on_a_line else _PARENTS[1:]:
        if 30 * parents * size < memory():
            entries_for_each = (parents + GROUP) ** 2 / GROUP + min(
                sample_size(accuracy.bias), size
            )
            work = costs.KERNEL_ENTRY * entries_for_each * size
            yield _Attempt(functools.partial(cov.once, _neighbours, parents), parents, work)


def _most_rank(size: int) -> int:
    return int(min(size / 4, _MOST_RANK, memory() / (40 * size)))


def _quick_rank(size: int) -> int:
    return min(_most_rank(size), _QUICK_RANK, int(_QUICK_ENTRIES / size))


def _exact(cov: LazyMatrix, most_dense: float, most_cells: float, may_mend: bool = True) -> Source:
    """A low rank, the FFT, or a dense factor; or else a truncated one."""
    size, rank = len(cov.sd), _most_rank(len(cov.sd))
    on_grid = cov.lags is not None and size > FEWEST_LARGE
    first_rank = _quick_rank(size) if on_grid else rank
    source = None if cov.rough else cov.once(_low_rank, first_rank, _RESIDUAL)
    if source is None and on_grid:
        source = cov.once(_circulant, most_cells)
    if source is None and not cov.rough and rank > first_rank:
        source = cov.once(_low_rank, rank, _RESIDUAL)
    if source is None and _SLOW_DENSE < size <= most_dense:
        source = cov.once(_low_rank, min(rank, int(_ENTRIES_TRUNCATED / size)), _LAST_RESORT)
    if source is None and size > most_dense:
        raise TooLarge(f"kernel needs a dense factor on {size:,} points")
    return source or cov.once(_dense, may_mend)


def _dense(cov: LazyMatrix, may_mend: bool) -> Source:
    require_dense(len(cov.sd), "kernel has no low rank or FFT embedding that fits here. The domain")
    return from_covariance(_matrix(cov), cov.sd, "kernel", may_mend=may_mend)


def _survey(cov: LazyMatrix) -> Survey:
    return survey(cov.correlations, cov.points, cov.sd > 0)


def _neighbours(cov: LazyMatrix, parents: int) -> Source | None:
    try:
        with single_blas:
            return Neighbours(cov.correlations, cov.once(_survey), parents)
    except np.linalg.LinAlgError:  # a dense factor will say what is wrong with the kernel
        return None


def _matrix(cov: LazyMatrix) -> Array:
    points = np.arange(len(cov.sd))
    if cov.lags is None or cov.mask is None or 2**cov.mask.ndim * cov.mask.size > len(points) ** 2:
        return interruptibly(lambda: cov.between(points, points), slow=len(points) > 3000)
    table = cov.sd[0] ** 2 * tabulate(cov.lags, [np.arange(1 - n, n) for n in cov.mask.shape])
    cells = np.ravel_multi_index(np.nonzero(cov.mask), table.shape)
    matrix = np.empty((len(points), len(points)))
    for first in range(0, len(points), 64):
        lags = table.size // 2 + cells - cells[first : first + 64, None]
        table.take(lags, out=matrix[first : first + 64], mode="clip")
    return matrix


def _low_rank(cov: LazyMatrix, most: int, needed: float) -> Source | None:
    size, scale = len(cov.sd), cov.scale
    if size <= _ALWAYS_DENSE or most < 1 or not scale.any():
        return None
    # A failure shows much sooner on a sample of the points.
    trials = [np.arange(size)]
    if size > 2 * max(_SUBSAMPLE, 2 * most):
        trials.insert(
            0, np.random.default_rng(0).choice(size, max(_SUBSAMPLE, 2 * most), replace=False)
        )
    for points in trials:

        def columns(places: Array, points: Array = points) -> Array:
            values = cov.correlations(points[places], points)
            values[np.arange(len(places)), places] = scale[points[places]] > 0
            return values

        factor, _, residual = leading_columns(
            columns, scale[points] > 0, most, min(needed, _SMALL_RESIDUAL), needed, _AT_ONCE
        )
        if residual.max() > needed:
            return None
    # A zero residual diagonal proves nothing of a function that is no covariance.
    spots = np.linspace(0, size - 1, 7).astype(int)
    error = max(-residual.min(), np.abs(columns(spots) - factor[spots] @ factor.T).max())
    if error > 1e-8 + residual.max():
        return None
    source = Factor(factor)
    source.distortion = max(float(error), float(residual.max()))
    if cov.lags is not None and cov.mask is not None:
        source.gap = gap_of(cov.lags, cov.mask.shape)
    return source


def _circulant(cov: LazyMatrix, most_cells: float) -> Source | None:
    assert cov.lags is not None and cov.mask is not None
    mask = cropped(cov.mask)
    # On a larger torus a dense draw is cheaper, and for few points so is its factorisation.
    size = len(cov.sd)
    most = min(
        most_cells,
        memory() / BYTES_PER_CELL,
        size**2 / (_CELL_WORTH if size <= _QUICK_FACTOR else _CELL_WORTH_LARGE),
    )
    lags = cov.lags
    return interruptibly(lambda: embed(lags, mask, axis_steps(lags, mask.shape), most), slow=True)


def axis_steps(lags: Correlation, shape: tuple[int, ...]) -> Array:
    """The length of a grid step on each axis, in units that make the kernel about isotropic."""
    ladder = np.geomspace(0.01, max(shape), 200)
    falls = [np.maximum.accumulate(1 - lags(np.outer(ladder, axis))) for axis in np.eye(len(shape))]
    common = min(0.5, *(fall[-1] for fall in falls))
    return np.array([math.exp(-np.interp(common, fall, np.log(ladder))) for fall in falls])
