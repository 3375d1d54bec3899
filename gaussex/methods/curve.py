"""The tail at many levels: estimated at a few of them, and interpolated where that is safe."""

from dataclasses import replace

import numpy as np
from scipy import special

from gaussex.arrays import Array
from gaussex.methods.answer import Answer, allowance
from gaussex.methods.method import Method
from gaussex.methods.scale import Scale, cloglog, from_cloglog, log_slope
from gaussex.models.event import TOO_FAR, Event
from gaussex.runner.run import Run

_FIRST_NODES, _MOST_NODES, _TABLE, _LOOSE = 7, 150, 1024, 0.05
_SATURATED = -0.02  # a log w so near 0 that y is mostly noise
_MOST_TAILS = 2e5  # levels times distinct marginals: beyond it, like marginals are merged
_TURN_WEIGHT = 1.0  # a change of leader, a turn of π/2, gets as many nodes as this much of `place`
_MOST_TURN = 0.35  # between two nodes, if the gap is to be interpolated
# A cubic's error, over its difference from a quartic: on a smooth curve, and beside a kink.
_SMOOTH, _KINKED = 2.5, 12.0
_PASS_SHARE = 0.7  # of the work left, for one set of nodes


def _lagrange(nodes: Array, at: Array, order: int) -> tuple[Array, Array]:
    """For each place, which of the nearest nodes a polynomial goes through, and their weights.

    An odd order leans to the left, or if negative to the right.
    """
    left, order = (abs(order) + (order > 0)) // 2, min(abs(order), len(nodes))
    first = np.clip(np.searchsorted(nodes, at) - left, 0, len(nodes) - order)
    used = first + np.arange(order)[:, None]
    weights, places = np.ones(used.shape), nodes[used]
    for i, j in zip(*np.nonzero(1 - np.eye(order))):
        weights[i] *= (at - places[j]) / (places[i] - places[j])
    return used, weights


class _Curve:
    """On increasing levels. Rows of `table` are log w, its error, its bias and its slack."""

    def __init__(self, event: Event, levels: Array, run: Run) -> None:
        scale, size = Scale(event, most=max(_MOST_TAILS / len(levels), 100)), len(levels)
        logs = scale.log_points(levels) if len(scale.sd) else np.full((size, 1), -np.inf)
        self.least = np.where(levels < scale.floor, 0, logs.max(axis=1))
        union = scale.total(logs) if scale.complete else np.zeros(size)
        self.most = np.where(self.least == -np.inf, -np.inf, np.clip(union, self.least, 0))
        self.x = scale.total(cloglog(logs)) if len(scale.sd) else self.least
        # The normal score of the largest tail, drawn together far out, where y - x is flat.
        self.place = np.arcsinh(-special.ndtri_exp(self.least) / 4)
        self.open = np.flatnonzero((self.least < -run.precision / 10) & (self.least > TOO_FAR))
        self.answers: dict[int, Answer] = {}
        # The angle through which the points' shares turn. As one takes over, y - x may kink.
        self.turn, self.mixed = np.zeros(size), len(scale.sd) > 1
        if self.mixed and len(self.open) > 1:
            logs = logs[self.open]
            roots = np.exp((logs + scale.log_counts - scale.total(logs)[:, None]) / 2)
            self.turn[self.open[1:]] = np.linalg.norm(np.diff(roots, axis=0), axis=1)
            self.turn = np.cumsum(self.turn)
            self.place += _TURN_WEIGHT * self.turn

    def first_nodes(self) -> set[int]:
        if len(self.open) <= _FIRST_NODES + 2:
            return set(self.open.tolist())
        place = self.place[self.open]
        found = np.searchsorted(place, np.linspace(place[0], place[-1], _FIRST_NODES))
        return {*self.open[np.minimum(found, len(place) - 1)].tolist(), int(self.open[-1])}

    def table(self) -> Array:
        table, doubt = np.zeros((4, len(self.x))), np.zeros(len(self.x))
        with np.errstate(invalid="ignore"):
            table[0], table[3] = self.least, np.nan_to_num(self.most - self.least, nan=0)
        if not self.answers:
            return table
        nodes = np.array(sorted(self.answers))
        answers = [self.answers[k] for k in nodes]
        known = np.array([[a.value, a.error, a.bias, a.slack] for a in answers], float).T
        sharp = (known[0] < _SATURATED) & (np.diff(self.place[nodes], prepend=-np.inf) > 1e-9)
        if sharp.any():
            table[:, self.open], doubt[self.open] = self._interpolate(nodes, known, sharp)
        # Between two nodes w lies between theirs, which says most where it is nearly 1.
        after = np.minimum(np.searchsorted(nodes, self.open), len(nodes) - 1)
        low, high = known[0, after], known[0, np.maximum(after - 1, 0)]
        before = np.maximum(after - 1, 0)
        flat = ~(sharp[after] & sharp[before]) | (high - low < doubt[self.open])
        flat |= self.turn[nodes[after]] - self.turn[nodes[before]] > _MOST_TURN
        table[:, self.open[flat]] = known[:, after[flat]]
        table[1, self.open[flat]] = np.maximum(known[1, after], known[1, before])[flat]
        table[0, self.open[flat]] = (low + high)[flat] / 2
        doubt[self.open[flat]] = np.abs(high - low)[flat] / 2
        table[:, nodes], doubt[nodes] = known, 0
        table[3] += doubt
        table[0] = np.minimum.accumulate(np.clip(table[0], self.least, self.most))
        return table

    def _interpolate(self, nodes: Array, known: Array, sharp: Array) -> tuple[Array, Array]:
        """Local cubics in y - x. Their error shows against the orders on either side."""
        y, place, x = cloglog(known[0]), self.place[self.open], self.x[self.open]
        spots, gaps = self.place[nodes][sharp], (y - self.x[nodes])[sharp]
        errors = (known[1:] / log_slope(y))[:, sharp]
        inside = np.clip(place, spots[0], spots[-1])

        def weights_of(order: int) -> Array:
            used, weights = _lagrange(spots, inside, order)
            full = np.zeros((len(spots), len(inside)))
            np.put_along_axis(full, used, weights, axis=0)
            return full

        weights = weights_of(4)
        value, slope = from_cloglog(x + gaps @ weights), log_slope(x + gaps @ weights)
        rivals = [(_SMOOTH, 5), (_SMOOTH, -5), (0.4, 3)] if len(spots) > 4 else [(1, 1), (1, 2)]
        doubt = np.zeros(len(place))
        for factor, order in rivals:
            change = weights_of(order) - weights
            seen = np.abs(gaps @ change)
            doubt = np.maximum(doubt, factor * seen)
            if self.mixed and abs(order) == 5:  # a kink shows only in what noise cannot explain
                noise = np.sqrt(errors[0] ** 2 @ change**2)
                doubt = np.maximum(doubt, _KINKED * (seen - noise))
        doubt *= slope
        error, bias, slack = errors[:, :, None] * weights
        # The nodes share draws, so their errors lie between independent and the same.
        error = np.maximum(np.sqrt((error**2).sum(axis=0)), np.abs(error.sum(axis=0)))
        parts = slope * np.array([error, bias.sum(axis=0), np.abs(slack.sum(axis=0))])
        return np.vstack([value, parts]), doubt

    def answer(self, table: Array) -> Answer:
        bounds = self.least, self.most
        dof = np.full(len(self.x), min((a.dof for a in self.answers.values()), default=1e9), float)
        dof[list(self.answers)] = [answer.dof for answer in self.answers.values()]
        n = max((answer.n for answer in self.answers.values()), default=0)
        return Answer(table[0], table[1], table[2], table[3], bounds=bounds, dof=dof, n=n)

    def more_nodes(self, rtol: float, confidence: float) -> set[int]:
        """The middle of each gap in which interpolating costs too much accuracy."""
        whole, nodes, more = self.answer(self.table()), sorted(self.answers), set()
        widths = whole.random(confidence) + whole.systematic()
        for left, right in zip(nodes, nodes[1:]):
            allowed = max(allowance(rtol), 1.25 * max(widths[left], widths[right]))
            if right - left > 1 and widths[left:right].max() > allowed:
                middle = np.searchsorted(self.place[left:right], self.place[[left, right]].mean())
                more.add(left + int(np.clip(middle, 1, right - left - 1)))
        return more if len(nodes) < _MOST_NODES else set()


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


def find_curve(event: Event, levels: Array, method: Method, run: Run) -> Answer:
    """For a flat array of levels, in any order."""
    sign = event.signs[0]
    levels = sign * levels
    floor = Scale(event, most=100).floor  # where the curve may jump
    grid = _representatives(levels)
    if len(levels) > 4 * _TABLE and grid[0] < floor <= grid[-1]:
        grid = np.union1d(grid, [np.nextafter(floor, -np.inf), floor])
    if len(levels) > 4 * _TABLE:
        run = run.but(rtol=0.9 * run.rtol)  # the rest is for the steps between those levels
    curve = _Curve(event, grid, run)
    nodes = curve.first_nodes()
    full = run if len(nodes) == len(curve.open) else run.but(rtol=0.75 * run.rtol)
    # Loose runs find where the nodes belong, so that the full ones can share their draws.
    stages = [full] if full is run or run.n or run.rtol >= _LOOSE else [run.aside(_LOOSE), full]
    for stage in stages:
        pending = {k for k in nodes if k not in curve.answers or not curve.answers[k].meets(stage)}
        while True:
            if pending:
                events = [event.at(sign * grid[k]) for k in sorted(pending)]
                answers = method._answers(events, None, stage.share(_PASS_SHARE))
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
        answer.slack += np.where(
            np.isfinite(doubt) & np.isfinite(steps), np.minimum(doubt, np.abs(steps)), 0
        )
    exact = grid[after] == levels
    answer.bounds = curve.least[after], curve.most[np.maximum(after - ~exact, 0)]
    if any(node.bounds[0] == -np.inf for node in curve.answers.values()):
        answer.bounds = answer.bounds[0], np.zeros(len(levels))
    worst = max(curve.answers.values(), key=lambda node: node.n, default=None)
    worst = worst or method._answers([event.at(sign * grid[0])], None, run.aside(0.5))[0]
    answer.diagnostics = replace(
        worst.diagnostics, log_marginal_bound=answer.bounds[0], log_union_bound=answer.bounds[1],
        euler_characteristic=None,
    )  # fmt: skip
    return answer
