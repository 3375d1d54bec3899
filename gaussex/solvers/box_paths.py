"""Draws within a box: by rejection from the tilted paths, whose weights have a known bound."""

import copy
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from gaussex.core import costs
from gaussex.core.block import Block, Stream
from gaussex.core.lanes import WIDTH
from gaussex.estimators.within import Within
from gaussex.inputs.arrays import round_up
from gaussex.inputs.errors import warn
from gaussex.inputs.types import Array
from gaussex.problems.box import Bounded
from gaussex.runner.run import Run
from gaussex.runner.tally import block_size, power_of_two
from gaussex.solvers.boxes import (
    EACH,
    EVERY,
    GLANCE,
    in_best_order,
    quickest,
    require_within_reach,
    resampling_rivals,
)
from gaussex.solvers.rejection import gathered

EMPTY = "lower and upper leave no room for the model, so there are no paths within them"
_EXACT = 1e-9  # a precision that asks for float64
_MARGIN = 1e-4  # on the log of the largest weight, for what Newton's method leaves
_MOST_ATTEMPT_WORK = costs.MINUTE / 3  # for exact draws, beyond what the paths themselves cost
_UNEVEN = 0.5  # a coefficient of variation of populations' weights, beyond which they are too small


def _completed(estimator: Within, states: Array, scales: Array, block: Block) -> Array:
    """Standardised paths on all the points: a free draw, conditioned on the chain's variables."""
    box, chain, saddle = estimator.box, estimator.chain, estimator.saddle
    firsts, n = chain.firsts, states.shape[1]
    factor, pivots = chain.whole_rows()[firsts], box.points[chain.points[firsts]]
    values = (states if estimator.steps.cumulative else factor @ states) + (factor @ saddle.z)[
        :, None
    ]
    values *= chain.units[firsts, None]
    paths = np.empty((n, box.source.size))
    if len(pivots) < box.source.size:
        paths = box.source.draw(
            replace(block, length=round_up(n, WIDTH), key=block.key + 1), np.float64
        )[:n].copy()
        table, rows = box.source.columns(pivots, np.float64)
        factor = (factor * chain.units[firsts, None]).T
        loadings, gaps = (
            lapack.dtrtrs(factor, part, trans=1)[0]
            for part in (table[rows], values - paths[:, pivots].T)
        )
        paths += gaps.T @ loadings
    paths[:, pivots] = values.T
    return paths / (saddle.scale * scales)[:, None]


def box_paths(box: Bounded, size: int, run: Run) -> Array:
    """Standardised. They are exact if rejection is quick enough, and else come with a warning."""
    require_within_reach(box)
    correlation = box.correlation()
    estimator = in_best_order(box, correlation, _EXACT, to_bound=True)
    if estimator is None:
        raise ValueError(EMPTY)
    bound = estimator.log_largest() + _MARGIN
    logs = estimator.paths(Block(run.key + 5, 0, 1, 0, 16 * GLANCE))[1]
    chance = float(np.exp(logs - bound).mean()) if estimator.saddle.settled else 0.0
    most = run.max_n or 4 * size + _MOST_ATTEMPT_WORK / estimator.cost
    if size > chance * most:
        rivals = resampling_rivals(estimator, correlation, _EXACT, run) or [
            estimator.resampled(EVERY[1], EACH[1])
        ]
        estimator, spread = quickest(rivals, run)
        if run.max_n or spread > _UNEVEN or size * WIDTH * estimator.cost > 10 * costs.MINUTE:
            raise ValueError(
                f"size={size} would take about {size / max(chance, 1e-300):.2g} attempts within "
                f"these "
                f"bounds, above max_n={most:,.0f}. Raise max_n, or ask for fewer paths."
            )
        warn(
            f"Exact draws within these bounds would take about {size / max(chance, 1e-300):.2g} "
            f"attempts. "
            f"These are not exact: each is one of {WIDTH * estimator.each:,} resampled paths. "
            f"Pass max_n to insist on exact ones."
        )
    length = min(block_size([estimator]), power_of_two(2 * size / max(chance, 1e-9)))

    def attempt(unit: int) -> Array:
        block = Block(run.key, unit, 1, 0, length)
        plain = copy.copy(estimator)
        plain.quasi = False  # Sobol points would make the paths depend on each other
        states, logs, scales = plain.paths(block, whole=True)
        uniforms = block.generator(Stream.OTHER).random(len(logs))
        if estimator.every:  # one from each population, in proportion to its weight
            keys = (logs - np.log(-np.log(uniforms))).reshape(-1, WIDTH * estimator.each)
            kept = (keys.argmax(axis=1) + np.arange(len(keys)) * keys.shape[1])[
                keys.max(axis=1) > -1e15
            ]
        else:
            kept = np.flatnonzero(np.log(uniforms) < logs - bound)
        kept = kept[:size]
        return (
            _completed(estimator, states[:, kept], scales[kept], block)
            if len(kept)
            else np.empty((0, box.source.size))
        )

    return gathered(attempt, size, box.source.size, length, estimator.cost, run)
