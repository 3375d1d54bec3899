"""What all questions do first and last: check the method, and turn an answer into an Estimate."""

from dataclasses import replace
from typing import Any

import numpy as np

from gaussex.arrays import frozen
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


def _as_method(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in _METHODS:
        return _METHODS[method]
    raise (ValueError if isinstance(method, str) else TypeError)(
        f"method must be one of {', '.join(map(repr, _METHODS))}, or an object such as "
        f"gaussex.methods.Finite(); got {method!r}"
    )


def prepare(model: Any, level: Any, alternative: Any, method: Any) -> tuple[Event, Method]:
    as_signs(alternative)  # the cheap checks come before a factorisation
    checked, event = _as_method(method), as_model(model)._event(level, alternative)
    checked._check(event)
    return event, checked


def _advice(answer: Answer, run: Run, method: Method) -> str:
    if np.max(answer.systematic()) < np.max(answer.random(run.confidence)):
        other = ", or use method='auto'" if not isinstance(method, Auto) else ""
        return f"It stopped at {answer.n:,} replications: raise max_n or rtol{other}."
    if answer.diagnostics.method in ("holder", "homogeneous"):
        return "Most of that is this method's bias: give it more points, or use method='auto'."
    if answer.diagnostics.lattice is not None:
        return "Most of that is the bias of the finest lattice within reach: raise rtol."
    return "Most of that is rounding or truncation: raise rtol, or lower the level."


def finish(answer: Answer, run: Run, method: Method) -> Any:
    """The Estimate, with a warning if it missed the tolerance."""
    converged, diagnostics = answer.meets(run), answer.diagnostics
    if not converged:
        width = answer.width(run.confidence)
        missed = f"The relative error may be {width * (1 + width):.3g}, above rtol={run.rtol:g}."
        warn(f"{missed} {_advice(answer, run, method)}")
    if diagnostics.biases:
        systematic = float(np.max(answer.systematic() / answer.scale))
        whole = systematic + float(np.max(answer.random(run.confidence) / answer.scale))
        diagnostics = replace(diagnostics, bias_share=systematic / whole if whole else 0.0)
    value, error, bias = np.broadcast_arrays(answer.value, answer.error, answer.bias)
    low, high = (
        value - np.maximum(bias, 0) - answer.slack,
        value - np.minimum(bias, 0) + answer.slack,
    )
    # Truncation is of unknown sign, so the interval has it in the slack, and not here as well.
    bias = bias + np.copysign(diagnostics.biases.get("truncation", 0) * answer.scale, bias)
    common = {"n": answer.n, "converged": converged, "diagnostics": diagnostics, "_dof": answer.dof}
    if not answer.is_log:
        relative = _plain(_ratio(error, abs(value))), _plain(_ratio(bias, value - bias))
        return Estimate(
            _plain(value),
            _plain(error),
            *relative,
            _span=(low, high),
            _bounds=answer.bounds,
            **common,
        )
    p, up, down = np.exp(value), 1 + 1e-14, 1 - 1e-14  # the bounds are themselves rounded
    least, most = np.exp(answer.bounds[0] * up) * down, np.exp(answer.bounds[1] * down) * up
    return Probability(
        value=_plain(p),
        standard_error=_plain(p * error),
        relative_error=_plain(error),
        relative_bias=_plain(np.expm1(np.minimum(bias, 700))),
        log_value=_plain(value),
        _span=(np.exp(low), np.exp(np.minimum(high, 0))),
        _bounds=(least, np.minimum(most, 1)),
        **common,
    )


def _plain(value: Any) -> Any:
    return frozen(value.astype(float, copy=False)) if np.ndim(value) else float(value)


def _ratio(a: Any, b: Any) -> Any:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(a == 0, 0.0, np.divide(a, b))
