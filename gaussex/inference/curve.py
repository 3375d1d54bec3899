"""The tail at many levels: estimated at a few of them, and interpolated where that is safe."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gaussex.inference.counted import counted_pvalues
from gaussex.inference.interpolation import Curve
from gaussex.inference.scale import MarginalScale
from gaussex.inputs.types import Array
from gaussex.methods.strategy import Strategy
from gaussex.problems.event import Event
from gaussex.runner.run import Run
from gaussex.solvers.answer import Answer

_TABLE = 1024  # levels that stand for a longer list: w is straight between them
_LOOSE = 0.05  # the rtol of the runs that only place the nodes
_NODE_SHARE, _TABLE_SHARE = 0.8, 0.97  # of rtol: the rest is for interpolating, and for the table
_AT_ONCE = 32  # nodes that share their draws: each holds arrays as long as the model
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


def estimate_nodes(
    curve: Curve, event_at: Callable[[int], Event], strategy: Strategy, run: Run
) -> None:
    """Run at more and more of the curve's levels, until the rest can be interpolated.

    If the call's budget runs out first, the error of the interpolation stays in the intervals.
    """
    first_nodes = curve.first_nodes()
    nodes = set(first_nodes)
    full = run if len(nodes) == len(curve.open) else run.but(rtol=_NODE_SHARE * run.rtol)
    # Loose runs find where the nodes belong, so that the full ones can share their draws.
    stages = [full] if full is run or run.n or run.rtol >= _LOOSE else [run.aside(_LOOSE), full]
    for stage in stages:
        pending = {k for k in nodes if k not in curve.answers or not curve.answers[k].meets(stage)}
        while True:
            ordered = sorted(pending)
            parts = [ordered[k : k + _AT_ONCE] for k in range(0, len(ordered), _AT_ONCE)]
            for part, share in zip(parts, stage.share(_PASS_SHARE).split(len(parts))):
                if run.nearly_spent and first_nodes <= curve.answers.keys():
                    return
                answers = strategy.answers([event_at(k) for k in part], None, share)
                curve.answers |= dict(zip(part, answers))
            pending = curve.more_nodes(run.rtol if stage is full else _LOOSE, run.confidence)
            if not pending:
                break
            nodes |= pending


def _move_between(answer: Answer, table: Array, x: Array, grid: Array, levels: Array) -> None:
    """From the representative above each level to the level itself, along a straight line.

    Its error is that of the ends, plus the curve's bend, for which x has no noise to add.
    """
    after = np.searchsorted(grid, levels)
    before = np.maximum(after - 1, 0)
    with np.errstate(invalid="ignore", over="ignore"):
        widths = np.diff(grid, prepend=-np.inf)
        slopes, x_slopes = (np.diff(part, prepend=0) / widths for part in (table[0], x))
        bends = np.abs(np.diff(x_slopes, append=x_slopes[-1])) + slopes * x_slopes * widths
        bends = np.nan_to_num(np.maximum(bends, np.roll(bends, 1)), posinf=0)
        ahead, behind = grid[after] - levels, levels - grid[before]
        steps = -slopes[after] * ahead
        bend_error = np.minimum(bends[after] * ahead * behind / (ahead + behind), np.abs(steps))
    moved = np.isfinite(steps) & np.isfinite(bend_error) & (ahead > 0)
    share = (ahead / np.where(moved, ahead + behind, 1))[moved]
    answer.value[moved] += steps[moved]
    for part, row in zip((answer.error, answer.bias, answer.bias_bound), table[1:]):
        part[moved] += share * (row[before[moved]] - part[moved])
    answer.bias_bound[moved] += bend_error[moved]


def find_curve(event: Event, levels: Array, strategy: Strategy, run: Run) -> Answer:
    """For a flat array of levels, in any order."""
    sign = event.signs[0]
    levels = sign * levels
    if event.fit_maps is not None:
        return counted_pvalues(event, levels, run)
    floor = MarginalScale(event, most=100).floor  # where the curve may jump
    grid = _representatives(levels)
    if len(levels) > 4 * _TABLE and grid[0] < floor <= grid[-1]:
        grid = np.union1d(grid, [np.nextafter(floor, -np.inf), floor])
    if len(levels) > 4 * _TABLE:
        run = run.but(rtol=_TABLE_SHARE * run.rtol)
    curve = Curve(event, grid, run)
    if len(curve.open) > 1:
        curve.whole = strategy.at_once(event, grid[curve.open], None, run)
    if curve.whole is None:
        estimate_nodes(curve, lambda k: event.at(sign * grid[k]), strategy, run)
    table = curve.table()
    after = np.searchsorted(grid, levels)
    answer = curve.answer(table.take(after, axis=1))
    answer.dof = answer.dof[after]
    if len(levels) > 4 * _TABLE:
        _move_between(answer, table, curve.x, grid, levels)
    exact = grid[after] == levels
    answer.bounds = curve.least[after], curve.most[np.maximum(after - ~exact, 0)]
    return with_diagnostics(answer, curve, lambda: event.at(sign * grid[0]), strategy, run)


def with_diagnostics(
    answer: Answer, curve: Curve, first: Callable[[], Event], strategy: Strategy, run: Run
) -> Answer:
    """Those of the longest run, or if there was none, of a loose run at the first level."""
    if any(node.bounds[0] == -np.inf for node in curve.answers.values()):
        answer.bounds = answer.bounds[0], np.zeros(len(answer.value))
    worst = max(curve.answers.values(), key=lambda node: node.n, default=curve.whole)
    worst = worst or strategy.answers([first()], None, run.aside(0.5))[0]
    answer.diagnostics = replace(
        worst.diagnostics, log_marginal_bound=answer.bounds[0], log_union_bound=answer.bounds[1],
        euler_characteristic=None,
    )  # fmt: skip
    return answer
