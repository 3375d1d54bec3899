"""The check that `confidence` was not given where `confidence_level` was meant."""

from gaussex.inputs.errors import warn


class _Omitted(float):
    """A default that can be told from the same number when a user gives it."""


USUAL_LEVEL: float = _Omitted(0.95)


def warn_if_confused(confidence_level: float, confidence: float, result: str) -> None:
    """Warn if only `confidence` departs from its default, since it does not change the result."""
    if confidence_level is USUAL_LEVEL and confidence != USUAL_LEVEL:
        warn(
            f"confidence={confidence:g} is only the probability with which rtol holds, so this is "
            f"still the {USUAL_LEVEL:.0%} {result}. For another, pass "
            f"confidence_level={confidence:g}. To keep this one, pass "
            f"confidence_level={USUAL_LEVEL:g}.",
            UserWarning,
        )
