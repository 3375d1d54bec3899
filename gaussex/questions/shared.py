"""What all questions do first and last: check the method, and turn an answer into an Estimate."""

from dataclasses import replace
from typing import Any

import numpy as np

from gaussex.errors import warn
from gaussex.methods import Finite, Holder, Homogeneous
from gaussex.methods.answer import Answer
from gaussex.methods.method import Auto, CrudeSampling, Method
from gaussex.models.event import Event, as_signs
from gaussex.models.vector import as_model
from gaussex.results import Estimate, Probability
from gaussex.runner.run import Run

_METHODS: dict[str, Method] = {
    "auto": Auto(),
    "crude": CrudeSampling(),
    "finite": Finite(),
    "holder": Holder(),
    "homogeneous": Homogeneous(),
}


def prepare(model: Any, level: Any, alternative: Any, method: Any) -> tuple[Event, Method]:
    as_signs(alternative)  # the cheap checks come before a factorisation
    if not isinstance(method, Method) and not (isinstance(method, str) and method in _METHODS):
        raise (ValueError if isinstance(method, str) else TypeError)(
            f"method must be one of {', '.join(map(repr, _METHODS))}, or an object such as "
            f"gaussex.methods.Finite(); got {method!r}"
        )
    event, method = as_model(model)._event(level, alternative), _METHODS.get(method, method)
    method._check(event)
    return event, method


def _plain(value: Any) -> Any:
    if np.ndim(value) == 0:
        return float(value)
    value.flags.writeable = False
    return value


def _advice(answer: Answer, run: Run) -> str:
    method = answer.diagnostics.method
    if np.max(answer.systematic()) < np.max(answer.random(run.confidence)):
        other = (
            ", or use method='auto'"
            if method in ("crude", "finite", "holder", "homogeneous")
            else ""
        )
        return f"It stopped at {answer.n:,} replications: raise max_n or rtol{other}."
    if method in ("holder", "homogeneous"):
        return "Most of that is this method's bias: give it more points, or use method='auto'."
    if answer.diagnostics.lattice is not None:
        return "Most of that is the bias of the finest lattice within reach: raise rtol or max_n."
    return "Most of that is rounding or truncation: raise rtol, or lower the level."


def finish(answer: Answer, run: Run, converged: bool | None = None) -> Any:
    """The Estimate, with a warning if it missed the tolerance."""
    converged = answer.meets(run) if converged is None else converged
    if not converged:
        width = answer.width(run.confidence)
        width *= 1 + width
        warn(
            f"The relative error may be {width:.3g}, above rtol={run.rtol:g}. {_advice(answer, run)}"
        )
    diagnostics, value = answer.diagnostics, answer.value
    if diagnostics.biases:
        systematic = float(np.max(answer.systematic() / answer.scale))
        whole = systematic + float(np.max(answer.random(run.confidence) / answer.scale))
        diagnostics = replace(diagnostics, bias_share=systematic / whole if whole else 0.0)
    span = (
        value - np.maximum(answer.bias, 0) - answer.slack,
        value - np.minimum(answer.bias, 0) + answer.slack,
    )
    rest = int(answer.n), bool(converged), diagnostics
    if answer.is_log:
        p, (least, most) = np.exp(value), answer.bounds
        numbers = (
            p,
            p * answer.error,
            answer.error + 0 * p,
            np.expm1(np.minimum(answer.bias, 700)) + 0 * p,
        )
        # The bounds are themselves rounded.
        bounds = (
            np.exp(least * (1 + 1e-14)) * (1 - 1e-14),
            np.minimum(np.exp(most * (1 - 1e-14)) * (1 + 1e-14), 1),
        )
        span = np.exp(span[0]), np.exp(np.minimum(span[1], 0))
        return Probability(*map(_plain, numbers), *rest, span, bounds, answer.dof, _plain(value))
    error, bias = answer.error + 0 * value, answer.bias + 0 * value
    numbers = value, error, _ratio(error, abs(value)), _ratio(bias, value - bias)
    return Estimate(*map(_plain, numbers), *rest, span, answer.bounds, answer.dof)


def _ratio(a: Any, b: Any) -> Any:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(a == 0, 0.0, np.divide(a, b))
