"""Conditional paths, by rejection."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from gaussex.core.block import Block, Stream
from gaussex.estimators.base import PathEstimator
from gaussex.inputs.types import Array
from gaussex.runner.run import Run
from gaussex.runner.tally import block_size, power_of_two


def accepted_paths(maker: PathEstimator, size: int, run: Run) -> Array:
    """Keep each path with probability its weight, which is at most 1: the rest are unweighted."""
    problem = maker.problem
    values, found, tried, mass = np.empty((size, problem.size)), 0, 0, 0.0
    length = min(block_size([maker]), power_of_two(max(8 * size, 256)))
    # The default cap allows for the paths asked for, and ten minutes of rejections.
    most = run.max_n or 4 * size + 10 * run.most(maker.cost)

    def attempt(unit: int) -> tuple[Array, float]:
        block = Block(run.key, unit, 1, 0, length)
        paths, weights = maker.weighted_paths(block)
        weights = weights * (maker.counts(paths, maker.limits[-1]) > 0)
        return paths[block.uniforms(Stream.OTHER, 1)[0] < weights], float(weights.sum())

    chance = best_chance = math.exp(min(problem.log_union - maker.log_scale, 0))
    results = run.local.map(attempt, itertools.count(), size * maker.cost * 4)
    while found < size:
        if tried >= most or (size - found) > 3 * chance * most:
            raise ValueError(
                f"size={size} would take about {size / max(chance, 1e-300):.2g} attempts, above "
                f"max_n={most:,}. Raise max_n, or take weighted paths from a Sampler."
            )
        paths, weight = next(results)
        tried, mass, paths = tried + length, mass + weight, paths[: size - found]
        problem.values(paths, values[found : found + len(paths)])
        found += len(paths)
        chance = min((mass + 5) / tried, best_chance)
        run.progress.advance(length, min((size - found) / chance, most))
    return values


def gathered(
    attempt: Callable[[int], Array], size: int, points: int, length: int, cost: float, run: Run
) -> Array:
    """The first paths that some blocks of attempts keep, when enough are known to be kept."""
    paths, found, tried = np.empty((size, points)), 0, 0
    results = run.local.map(attempt, itertools.count(), size * cost * 4)
    while found < size:
        if run.max_n and tried >= run.max_n:
            raise ValueError(
                f"size={size} took more than max_n={run.max_n:,} attempts. Raise max_n."
            )
        kept = next(results)[: size - found]
        paths[found : found + len(kept)] = kept
        found, tried = found + len(kept), tried + length
        run.progress.advance(length, (size - found) * tried / max(found, 1))
    return paths


def unexceeding_paths(maker: PathEstimator, size: int, run: Run) -> Array:
    """Standardised plain draws, without those that exceed, which must not be most of them."""
    length = min(block_size([maker]), power_of_two(4 * size))

    def attempt(unit: int) -> Array:
        paths = maker.weighted_paths(Block(run.key, unit, 1, 0, length))[0]
        return paths[maker.counts(paths, maker.limits[-1]) == 0]

    return gathered(attempt, size, maker.problem.size, length, maker.cost, run)
