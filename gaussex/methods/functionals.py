"""Quantities to average over the paths that exceed."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from gaussex.arrays import Array, as_real


class Functional(ABC):
    shape: tuple[int, ...] = ()  # of its value on one path
    parts: int  # rows that it adds to the weights

    @abstractmethod
    def __call__(self, values: Array, points: Array, levels: Array, signs: Array) -> Array:
        """(parts, n), from paths (n, M) in the user's units, all of which exceed."""

    def probe(self, values: Array, points: Array) -> None:
        """Learn the shape of the result from some paths that exceed."""
        return


class Overshoot(Functional):
    """By how much the level is passed, where it is passed by most."""

    parts = 1

    def __call__(self, values: Array, points: Array, levels: Array, signs: Array) -> Array:
        if levels.min() == -np.inf:
            raise ValueError("level is infinite at a point, and so is the overshoot")
        return np.max([(sign * values - levels).max(axis=1) for sign in signs], axis=0)[None]


class UserFunctional(Functional):
    """A user's function, and its square, which gives a scale to means near zero."""

    def __init__(self, function: Callable[[Array, Array], Any]) -> None:
        self.function = function

    def _evaluate(self, values: Array, points: Array) -> Array:
        result = as_real(self.function(values, points), "the result of functional")
        if result.shape[:1] != (len(values),) or result.ndim > 2 or result.size == 0:
            raise ValueError(
                f"functional must map values of shape {values.shape} to shape ({len(values)},) or "
                f"({len(values)}, k); got {result.shape}"
            )
        return result

    def probe(self, values: Array, points: Array) -> None:
        result = self._evaluate(values, points)
        self.shape, self.parts = result.shape[1:], 2 * result[0].size

    def __call__(self, values: Array, points: Array, levels: Array, signs: Array) -> Array:
        result = self._evaluate(values, points)
        if result.shape[1:] != self.shape:
            raise ValueError(
                f"functional gave shapes {self.shape} and {result.shape[1:]} for one path. On a "
                "continuous domain it sees several lattices; for a value per point, use a Grid."
            )
        columns = result.reshape(len(values), -1).T
        return np.concatenate([columns, columns**2])
