"""The one rejection sampler: blocks of attempts, until enough paths have been kept."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gaussex.core.block import Block, Stream
from gaussex.estimators.base import PathEstimator
from gaussex.inputs.types import Array
from gaussex.runner.run import Run
from gaussex.runner.tally import BlockEstimator, block_size, power_of_two

_PATIENCE = 10  # minutes of rejections that are allowed by default
_HOPELESS = 3  # times the attempts allowed: a request that seems to need so many is refused at once
_UNSEEN = 5  # acceptances that are added to those seen, so that bad luck refuses nothing


class Proposals(NamedTuple):
    """How to make a block of attempts."""

    maker: BlockEstimator
    points: int
    keep: Callable[[Block], tuple[Array, float]]  # the paths kept, and their expected number
    most_chance: float = 1.0  # a known bound on the share that is kept


def accepted_paths(proposals: Proposals, size: int, run: Run) -> Array:
    maker, chance = proposals.maker, proposals.most_chance
    paths, found, tried, expected = np.empty((size, proposals.points)), 0, 0, 0.0
    length = min(block_size([maker]), power_of_two(max(4 * size / max(chance, 1e-9), 256)))
    most = run.max_n or 4 * size + _PATIENCE * run.most(maker.cost)
    blocks = (Block(run.key, unit, 1, 0, length) for unit in itertools.count())
    results = run.local.map(proposals.keep, blocks, 4 * size * maker.cost)
    while found < size:
        if tried >= most or size - found > _HOPELESS * chance * most:
            raise ValueError(
                f"size={size} would take about {size / max(chance, 1e-300):.2g} attempts, above "
                f"max_n={most:,}. Raise max_n or ask for fewer paths. For exceedances, use "
                "method='auto' or take weighted paths from a Sampler."
            )
        kept, mass = next(results)
        kept = kept[: size - found]
        paths[found : found + len(kept)] = kept
        found, tried, expected = found + len(kept), tried + length, expected + mass
        chance = min((expected + _UNSEEN) / tried, proposals.most_chance)
        run.progress.advance(length, min((size - found) / chance, most))
    return paths


def by_weight(maker: PathEstimator, exceeding: bool, most_chance: float = 1.0) -> Proposals:
    """Paths that exceed, or that do not, in the user's units. A weight is the chance to be kept."""

    def keep(block: Block) -> tuple[Array, float]:
        paths, weights = maker.weighted_paths(block)
        weights = weights * ((maker.counts(paths, maker.limits[-1]) > 0) == exceeding)
        kept = block.uniforms(Stream.OTHER, 1)[0] < weights
        return maker.problem.values(paths[kept]), float(weights.sum())

    return Proposals(maker, maker.problem.size, keep, most_chance)
