"""Which assumptions a fit's test rests on, and the warnings when its data contradict them."""

import numpy as np

from gaussex.inputs.errors import ModelWarning, warn
from gaussex.inputs.types import Array
from gaussex.models.assumptions import Residuals
from gaussex.models.blocks import check_ids_are_no_slope, tested_within, within
from gaussex.models.design import NEGLIGIBLE, Design, span
from gaussex.models.exchangeability import variance_excess
from gaussex.models.factors import finest_nuisance_factor
from gaussex.models.fitting import Fitted
from gaussex.models.resampling import Options

_FEWEST_SUBJECTS = 5  # levels from which a factor that is not tested may well be the subjects


def _check_independence(residuals: Residuals, equal_variances: bool) -> None:
    correlation = residuals.neighbour_correlation()
    if correlation and not equal_variances:  # A few large rows can look like a correlation.
        correlation = residuals.with_equal_rows().neighbour_correlation()
    if correlation:
        warn(
            f"data's rows are correlated with their neighbours (by {correlation:.2f}), but the "
            "test takes them as independent observations. If those are on another axis, pass "
            "axis=. If they are repeated measures, pass each row's subject as blocks=. If they are "
            "a time series, reduce each subject to one row.",
            ModelWarning,
        )


def _check_equal_variances(residuals: Residuals, tested: Array, points: int) -> None:
    rate = residuals.unequal_variances(tested, points)
    if rate:
        warn(
            f"data's rows have unequal variances, so a 5% test could reject up to {rate:.0%} of "
            "null data sets. Pass resampling='sign-flip', which allows for that. To compare groups "
            "by Welch's statistic, pass equal_var=False as well.",
            ModelWarning,
        )


def _warn_not_exchangeable(excess: float, where: str, remedy: str) -> None:
    warn(
        f"data's rows are not exchangeable within {where}: the tested effect has {excess:.2g} "
        "times the variance that the test assumes, so it will reject too often. That happens with "
        "several trials in a condition, without sphericity, and with unequal variances. "
        f"Pass {remedy}.",
        ModelWarning,
    )


def _check_without_blocks(fitted: Fitted, design: Design, options: Options) -> None:
    """Check any subjects that the design fits, and if they are sound, the rows one by one."""
    subjects = finest_nuisance_factor(design, _FEWEST_SUBJECTS)
    excess = None if subjects is None else variance_excess(fitted.watched, design, subjects)
    if excess is not None:
        where = "the levels of a factor of design, such as the subjects"
        _warn_not_exchangeable(excess, where, "that factor as blocks=, with resampling='sign-flip'")
        return
    residuals = Residuals.of(fitted.watched, design.fitted)
    equal_variances = options.resampling != "sign-flip"
    _check_independence(residuals, equal_variances)
    if equal_variances:
        _check_equal_variances(residuals, design.tested, int(fitted.live.sum()))


def _check_permutations_within(fitted: Fitted, design: Design, blocks: Array) -> None:
    """Check that each block's rows are exchangeable."""
    excess = variance_excess(fitted.watched, design, blocks)
    if excess is not None:
        remedy = "resampling='sign-flip', which flips whole blocks, and has power from six of them"
        _warn_not_exchangeable(excess, "blocks", remedy)
        return
    # Blocks may differ in variance, unless they share the estimate of a nuisance.
    if np.abs(within(design.nuisance, blocks)).max(initial=0) > NEGLIGIBLE:
        indicators = np.eye(blocks.max() + 1)[blocks] / np.sqrt(np.bincount(blocks))
        basis = np.hstack([indicators, span(within(design.fitted, blocks))])
        tested = span(tested_within(design, blocks))
        _check_equal_variances(Residuals.of(fitted.watched, basis), tested, int(fitted.live.sum()))


def check_assumptions(fitted: Fitted, design: Design, options: Options) -> None:
    """Warn if the data contradict an assumption that the chosen null maps need."""
    if options.blocks is None:
        _check_without_blocks(fitted, design, options)
        return
    check_ids_are_no_slope(design, options.blocks)
    if options.resampling == "permutation":
        _check_permutations_within(fitted, design, options.blocks.numbers)
