"""Algorithm 5.3 with many tilts to a draw, each within a window: t and χ² fields on large grids."""

import math
from dataclasses import replace

import numpy as np

from gaussex.core.block import Block, Stream
from gaussex.core.lanes import WIDTH
from gaussex.estimators.count import Count
from gaussex.inputs.types import Array
from gaussex.problems.event import Problem
from gaussex.problems.laws import Tilts
from gaussex.sources.base import Window


class WindowedCount(Count):
    """Beyond its window a tilt leaves the draw, and so the count of exceedances, as it was."""

    def __init__(self, problem: Problem, window: Window, bias: float) -> None:
        super().__init__(problem, None, np.float64)
        self.window, self.truncation = window, self.truncation + bias
        held = len(window.offsets) * problem.law.copies  # numbers kept for one tilt
        tilt_cost = 12.0 * held + problem.law.draw_cost
        self.tilts = int(min(max(min(self.cost / tilt_cost, 2**25 / WIDTH / held), 1), 256))
        self.cost += self.tilts * tilt_cost
        self.footprint += self.tilts * held

    def weights(self, block: Block) -> Array:
        problem, (lookup, cells, offsets, correlations) = self.problem, self.window
        each_tilt = replace(block, length=block.length * self.tilts)
        points, values = self.pick(each_tilt.uniforms(Stream.TILT, 2))
        near = lookup[cells[points, None] + offsets]
        draws, centre = np.arange(each_tilt.n)[:, None] // self.tilts, int(np.abs(offsets).argmin())
        places, windows = draws * problem.size + np.maximum(near, 0), {}

        def copy(number: int) -> Array:
            paths = problem.source.draw(block, np.float32, False, number)
            windows[number] = paths.take(places)
            return paths.astype(float)

        plain = problem.law.plain(copy, block)
        tilts = Tilts(correlations[None], np.zeros_like(points), np.full_like(points, centre))
        tilted = problem.law.tilted(
            lambda k: windows.pop(k).astype(float), each_tilt, tilts, values
        )
        tilted[:, centre], before = values, plain.take(places)
        counts = self.counts(plain, self.lowered)[draws[:, 0]]
        for sign, limits in zip(problem.signs, self.lowered):
            edges = np.where(near < 0, np.inf, limits[near])
            counts += (sign * tilted > edges).sum(axis=1) - (sign * before > edges).sum(axis=1)
        return (1 / counts).reshape(1, 1, block.n, self.tilts).mean(axis=3)

    def floor(self, n: int, log_value: float) -> float:
        return super().floor(n * self.tilts, log_value) + 0.75 * min(
            1 / n, math.exp(min(log_value, 0))
        )
