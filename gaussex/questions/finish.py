"""What all questions do last: turn an answer into an Estimate, and warn if it fell short."""

from dataclasses import replace

import numpy as np

from gaussex.inputs.arrays import frozen
from gaussex.inputs.errors import warn
from gaussex.inputs.types import Array, Values
from gaussex.methods.strategy import AUTO, Strategy
from gaussex.results.diagnostics import Diagnostics
from gaussex.results.estimate import Estimate, Probability
from gaussex.results.interval import Interval
from gaussex.runner.run import Run
from gaussex.solvers.answer import Answer
from gaussex.solvers.levels import Unresolved

BOUND_ROUNDING = 1e-14  # The bounds on a probability, and their logs, are themselves so rounded.


def _advice(answer: Answer, run: Run, strategy: Strategy) -> str:
    if np.max(answer.systematic()) < np.max(answer.random(run.confidence)):
        other = ", or use method='auto'" if strategy is not AUTO else ""
        return f"It stopped at {answer.n:,} replications: raise max_n or rtol{other}."
    if answer.diagnostics.method in ("holder", "homogeneous"):
        return "Most of that is this method's bias: give it more points, or use method='auto'."
    if answer.diagnostics.biases.get("patch", 0) > np.max(answer.systematic()) / 2:
        return "Most of that is the bias of drawing only patches of the field: raise rtol."
    if answer.diagnostics.lattice is not None:
        return "Most of that is the bias of the finest lattice within reach: raise rtol."
    return "Most of that is rounding, truncation or interpolation: raise rtol, or use lower levels."


def _judged(answer: Answer, run: Run, strategy: Strategy) -> tuple[bool, Diagnostics]:
    """Whether the tolerance was met, with a warning if not, and the diagnostics."""
    converged, diagnostics = answer.meets(run), answer.diagnostics
    if isinstance(answer, Unresolved):
        warn(
            f"Few or none of the {answer.n:,} null maps reached the level, so only an upper bound "
            "on the probability is known: see confidence_interval(). Pass a larger n."
        )
    elif not converged:
        width = answer.width(run.confidence)
        missed = f"The relative error may be {width * (1 + width):.3g}, above rtol={run.rtol:g}."
        warn(f"{missed} {_advice(answer, run, strategy)}")
    if diagnostics.biases:
        systematic = float(np.max(answer.systematic() / answer.scale))
        whole = systematic + float(np.max(answer.random(run.confidence) / answer.scale))
        diagnostics = replace(diagnostics, bias_share=systematic / whole if whole else 0.0)
    return converged, diagnostics


def _parts(answer: Answer) -> tuple[Array, ...]:
    """The value, its error, and the bias to report."""
    value, error, bias = np.broadcast_arrays(answer.value, answer.error, answer.bias)
    # These are of unknown sign, so the interval has them as a bound, and not as a shift as well.
    unsigned = sum(
        abs(answer.diagnostics.biases.get(cause, 0)) for cause in ("truncation", "patch")
    )
    return value, error, bias + np.copysign(unsigned * answer.scale, bias)


def as_estimate(answer: Answer, run: Run, strategy: Strategy) -> Estimate:
    """For a mean or a level."""
    value, error, bias = _parts(answer)
    return Estimate(
        _plain(value), _plain(error),
        _plain(_ratio(error, abs(value))), _plain(_ratio(bias, value - bias)),
        answer.n, *_judged(answer, run, strategy),
        Interval(answer.span(), answer.bounds, answer.dof),
    )  # fmt: skip


def as_probability(answer: Answer, run: Run, strategy: Strategy) -> Probability:
    (value, error, bias), (low, high) = _parts(answer), answer.span()
    p = np.exp(value)
    up = 1 + BOUND_ROUNDING
    down = 1 - BOUND_ROUNDING
    p = np.round(p * answer.n) / answer.n if answer.exact else p
    least, most = np.exp(answer.bounds[0] * up) * down, np.exp(answer.bounds[1] * down) * up
    span = np.exp(low), np.exp(np.minimum(high, 0))
    return Probability(
        _plain(p), _plain(p * error), _plain(error), _plain(np.expm1(np.minimum(bias, 700))),
        answer.n, *_judged(answer, run, strategy),
        Interval(span, (least, np.minimum(most, 1)), answer.dof), _plain(value),
    )  # fmt: skip


def _plain(value: Values) -> Values:
    return frozen(value.astype(float, copy=False)) if np.ndim(value) else float(value)


def _ratio(a: Values, b: Values) -> Values:
    with np.errstate(all="ignore"):
        return np.where(a == 0, 0.0, np.divide(a, b))
