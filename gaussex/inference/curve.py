"""The tail at many levels: estimated at a few of them, and interpolated where that is safe."""

from dataclasses import replace

import numpy as np

from gaussex.inference.interpolation import Curve
from gaussex.inference.scale import MarginalScale
from gaussex.inputs.types import Array
from gaussex.methods.strategy import Strategy
from gaussex.problems.event import Event
from gaussex.runner.run import Run
from gaussex.solvers.answer import Answer

_TABLE = 1024  # levels that stand for a longer list: w is straight between them
_LOOSE = 0.05  # the rtol of the runs that only place the nodes
_NODE_SHARE, _TABLE_SHARE = 0.75, 0.9  # of rtol: the rest is for interpolating, and for the table
_PASS_SHARE = 0.7  # of the work left, for one set of nodes


def _representatives(levels: Array) -> Array:
    """Increasing levels, so close together that log w is linear between them."""
    ordered = np.sort(levels)
    if len(ordered) > 4 * _TABLE:
        finite = ordered[np.isfinite(ordered)]
        even = np.linspace(finite[0], finite[-1], _TABLE) if len(finite) else finite
        ends = [
            ordered[: _TABLE // 2],
            ordered[-_TABLE // 2 :],
            finite[: _TABLE // 2],
            finite[-_TABLE // 2 :],
        ]
        ordered = np.concatenate([ordered[:: len(ordered) // _TABLE], even, *ends])
    return np.unique(ordered)


def find_curve(event: Event, levels: Array, strategy: Strategy, run: Run) -> Answer:
    """For a flat array of levels, in any order."""
    sign = event.signs[0]
    levels = sign * levels
    floor = MarginalScale(event, most=100).floor  # where the curve may jump
    grid = _representatives(levels)
    if len(levels) > 4 * _TABLE and grid[0] < floor <= grid[-1]:
        grid = np.union1d(grid, [np.nextafter(floor, -np.inf), floor])
    if len(levels) > 4 * _TABLE:
        run = run.but(rtol=_TABLE_SHARE * run.rtol)
    curve = Curve(event, grid, run)
    nodes = curve.first_nodes()
    full = run if len(nodes) == len(curve.open) else run.but(rtol=_NODE_SHARE * run.rtol)
    # Loose runs find where the nodes belong, so that the full ones can share their draws.
    stages = [full] if full is run or run.n or run.rtol >= _LOOSE else [run.aside(_LOOSE), full]
    for stage in stages:
        pending = {k for k in nodes if k not in curve.answers or not curve.answers[k].meets(stage)}
        while True:
            if pending:
                events = [event.at(sign * grid[k]) for k in sorted(pending)]
                answers = strategy.answers(events, None, stage.share(_PASS_SHARE))
                curve.answers |= dict(zip(sorted(pending), answers))
            pending = curve.more_nodes(run.rtol if stage is full else _LOOSE / 2, run.confidence)
            nodes |= pending
            if not pending:
                break
    table = curve.table()
    after = np.searchsorted(grid, levels)
    answer = curve.answer(table.take(after, axis=1))
    answer.dof = answer.dof[after]
    if len(levels) > 4 * _TABLE:
        with np.errstate(invalid="ignore", over="ignore"):
            slopes = np.diff(table[0], prepend=0) / np.diff(grid, prepend=-np.inf)
            steps = slopes[after] * (levels - grid[after])
            bends = np.nan_to_num(np.abs(np.diff(slopes, append=slopes[-1])), posinf=0)
            ahead, behind = grid[after] - levels, levels - grid[after - 1]
            doubt = np.maximum(bends[after], bends[after - 1]) * ahead * behind / (ahead + behind)
        answer.value += np.where(np.isfinite(steps), steps, 0)
        answer.bias_bound += np.where(
            np.isfinite(doubt) & np.isfinite(steps), np.minimum(doubt, np.abs(steps)), 0
        )
    exact = grid[after] == levels
    answer.bounds = curve.least[after], curve.most[np.maximum(after - ~exact, 0)]
    if any(node.bounds[0] == -np.inf for node in curve.answers.values()):
        answer.bounds = answer.bounds[0], np.zeros(len(levels))
    worst = max(curve.answers.values(), key=lambda node: node.n, default=None)
    worst = worst or strategy.answers([event.at(sign * grid[0])], None, run.aside(0.5))[0]
    answer.diagnostics = replace(
        worst.diagnostics, log_marginal_bound=answer.bounds[0], log_union_bound=answer.bounds[1],
        euler_characteristic=None,
    )  # fmt: skip
    return answer
