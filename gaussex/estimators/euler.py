"""Algorithm 5.3 on two nested lattices, with the Euler characteristic of each excursion set."""

import numpy as np

from gaussex.continuum.voxels import Voxels, characteristics
from gaussex.core import costs
from gaussex.core.block import Block, Stream
from gaussex.core.lanes import WIDTH
from gaussex.estimators.count import Count
from gaussex.inputs.arrays import round_up
from gaussex.inputs.types import Array
from gaussex.problems.event import Problem
from gaussex.problems.spherical import Ratio

# The rows of the weights: times whether the path exceeds, and times the Euler characteristic of its
# excursion set.
EXCEEDS = 0
CHARACTERISTIC = 1
# The tiles of rotations that share one draw of a t or F field's copies. They then cost about what
# that draw does at 30 df.
_TILES_FOR_DATA = 4
# The level and the tolerance up to which the rounding of float32 is far too small to show.
_HIGHEST_IN_FLOAT32 = 15.0
_FINEST_IN_FLOAT32 = 3e-4


class EulerCount(Count):
    """Weights for the probability and for the expected Euler characteristic, on each lattice."""

    name = "euler"
    quasi = True  # The conditioning points and their values are Sobol points.

    def __init__(self, problem: Problem, voxels: Voxels, precision: float) -> None:
        is_single = problem.sharpness < _HIGHEST_IN_FLOAT32 and precision > _FINEST_IN_FLOAT32
        super().__init__(problem, None, np.float32 if is_single else np.float64)
        self.earlier = voxels.earlier
        self.spacing = voxels.lattice.spacing
        law = problem.law
        if isinstance(law, Ratio):
            self.least_length = _TILES_FOR_DATA * WIDTH
            data_cost = law.copies * problem.source.cost / self.least_length
            point_cost = costs.ROTATED_POINT + 2 * costs.MULTIPLY_ADD * law.copies
            self.cost = data_cost + law.axes * (point_cost * problem.size + costs.ROTATION)
            self.footprint += law.copies * problem.source.footprint // self.least_length

    def _given(self, block: Block, points: Array, values: Array) -> Array:
        """Return the paths. For t and F, many of them are rotations of one draw of the copies."""
        law = self.problem.law
        if not isinstance(law, Ratio):
            return super()._given(block, points, values)
        paths = np.empty((block.n, self.problem.size))
        first = 0
        for part in block.parts(_TILES_FOR_DATA):
            rows = slice(first, first + part.n)
            copies = Block(part.key, part.unit, 1, part.start, round_up(law.copies, WIDTH))
            vectors = self.problem.source.draw(copies, self.dtype)[: law.copies].T.astype(float)
            vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
            paths[rows] = law.rotated(vectors, part, points[rows], values[rows])
            first = rows.stop
        paths[np.arange(block.n), points] = values
        return paths

    def weights(self, block: Block) -> Array:
        """Return (2, lattices, n), whose rows are `EXCEEDS` and `CHARACTERISTIC`."""
        problem = self.problem
        paths = self._given(block, *self.pick(block.uniforms(Stream.TILT, 2, quasi=True)))
        exceeds = np.zeros((block.n, problem.size + 1), bool)
        for sign, limits in zip(problem.signs, self.lowered):
            exceeds[:, :-1] |= paths > limits[0] if sign > 0 else paths < -limits[0]
        numbers, points = np.divmod(np.flatnonzero(exceeds), problem.size + 1)
        weights = np.empty((2, problem.lattices, block.n))
        for lattice, earlier in enumerate(self.earlier):
            on = problem.depth[points] <= lattice
            weights[EXCEEDS, lattice] = np.bincount(numbers[on], minlength=block.n) > 0
            weights[CHARACTERISTIC, lattice] = characteristics(
                exceeds, numbers[on], points[on], earlier
            )
        return weights / np.bincount(numbers, minlength=block.n)
