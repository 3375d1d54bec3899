"""Where tilts are best spent: a point's tail, over the size of the crowd that it exceeds in."""

import math

import numpy as np
from scipy import special

from gaussex.arrays import Array, round_up
from gaussex.core.crowding import crowding
from gaussex.core.lanes import WIDTH
from gaussex.models.event import Problem
from gaussex.models.laws import ScaledNormal

_GOLDEN = 0.6180339887
_MOST_WITNESSES = 1600


class _Crowds:
    """Gaussian limits that stand for the problem's, and a typical value beyond each."""

    def __init__(self, problem: Problem) -> None:
        if isinstance(problem.law, ScaledNormal):
            limits = problem.limits / (max(problem.level, 1) / problem.sharpness)
        else:
            limits = -special.ndtri_exp(problem.log_tails)
        self.problem, self.limits = problem, np.clip(limits, -1, 1e9).astype(np.float32)
        self.values = self.limits + 1 / np.maximum(self.limits, 1)

    def _add(
        self, table: Array, rows: Array, picks: Array, others: Array | slice, sizes: Array
    ) -> None:
        signs = self.problem.signs
        values = self.values.ravel()[picks] * signs[picks // self.problem.size]
        for sign, limits in zip(signs, self.limits[:, others]):
            padded = np.full(round_up(len(limits), WIDTH), 1e9, np.float32)
            padded[: len(limits)] = limits
            crowding(table, rows, (sign * values).astype(np.float32), padded, sizes)

    def of(self, picks: Array) -> Array:
        """About how many points exceed when each pick, side * M + i, does."""
        sizes = np.zeros(len(picks))
        table, rows = self.problem.source.columns(picks % self.problem.size, np.float32)
        self._add(table, rows, picks, slice(None), sizes)
        return np.maximum(sizes, 1)

    def witnessed(self, picks: Array, count: int) -> Array:
        """The same from an even sample of the points, whose columns alone are needed."""
        size, sizes = self.problem.size, np.zeros(len(picks))
        witnesses = (np.arange(count) * _GOLDEN % 1 * size).astype(int)
        step = WIDTH * max(2**20 // size, 1)
        for part in np.split(witnesses, range(step, count, step)):
            table, rows = self.problem.source.columns(part, np.float32)
            self._add(np.ascontiguousarray(table[rows].T), picks % size, picks, part, sizes)
        return np.maximum(sizes, 8) * (size / count)  # too few witnesses prove no small crowd


def chances_of(problem: Problem) -> tuple[Array, float]:
    """Each point's likely share of w (sides, M), and the expected number of clusters."""
    tails, crowds = np.exp(problem.log_tails - problem.log_union), _Crowds(problem)
    picks = np.arange(problem.size if problem.symmetric else tails.size)
    if problem.source.correlation is not None:
        tails = tails / crowds.of(picks).reshape(-1, problem.size)
    else:
        cumulative = np.cumsum(tails)
        typical = crowds.of(np.searchsorted(cumulative, (np.arange(5) + 0.43) / 5 * cumulative[-1]))
        count = int(64 * problem.size / np.median(typical))
        if count <= min(_MOST_WITNESSES, problem.size / 2):
            tails = tails / crowds.witnessed(picks, count).reshape(-1, problem.size)
        else:
            tails = tails * np.mean(1 / typical)
    return tails, float(tails.sum()) * math.exp(problem.log_union)
