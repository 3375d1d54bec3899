"""Cross-checks of the tests of a `LinearModel`, against `plain_fits` and against each other."""

import contextlib
import warnings

import numpy as np
import pandas as pd
from scipy import linalg, ndimage, stats

import gaussex as gx
from crosschecks import plain_fits as plain
from crosschecks.plain_fits import SIGNS, Study
from crosschecks.verdicts import (
    Reference,
    Trial,
    against_estimate,
    against_reference,
    method_of,
    within_rounding,
)

# A reference has this many null maps over rtol². At a probability of a half, its relative
# standard error is then `rtol`, which shows a bias of five times that.
MAPS_FOR_UNIT_RTOL = 1.0
# A reference with fewer hits or misses than this has no normal error.
FEWEST_HITS = 50
MOVES_AT_ONCE = 5000
EXACTLY = 1e-12


@contextlib.contextmanager
def _quietly():
    """Ignore the warnings about assumptions, which do not bear on the arithmetic checked here."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gx.ModelWarning)
        yield


def _composite(rng, n, size):
    """Return (n, size) data made of a smooth stretch, copies, independent and discrete points."""
    lengths = 1 + rng.multinomial(size - 4, rng.dirichlet(np.ones(4)))
    smooth = ndimage.gaussian_filter1d(rng.standard_normal((n, lengths[0])), rng.uniform(1, 5))
    copies = rng.standard_normal((n, 1)) * rng.choice([-2.0, 1.0, 3.0], lengths[1])
    independent = rng.standard_normal((n, lengths[2]))
    parts = [smooth / smooth.std(), copies, independent, _discrete(rng, n, lengths[3])]
    return np.hstack([parts[k] for k in rng.permutation(4)])


def _discrete(rng, n, size):
    """Return small whole numbers, with four values or more at each point, so that t is finite."""
    values = rng.integers(-2, 4, (n, size))
    values[:4] = np.array([-2, 0, 1, 3])[:, None]
    return rng.permuted(values, axis=0).astype(float)


def _design(rng, n, kind):
    """Return a design, and how many of its first columns are tested."""
    ones = np.ones(n)
    groups = np.arange(n) % 3
    two = np.arange(n) < rng.integers(n // 2 - 1, n // 2 + 1)
    columns = {
        "one sample": [ones],
        "two groups": [two, ones],
        "three groups": [groups == 1, groups == 2, ones],
        "slope": [np.arange(n) % 4, ones],
        "covariate": [two, ones, rng.standard_normal(n)],
    }[kind]
    return np.column_stack(columns).astype(float), 2 if kind == "three groups" else 1


def _fit(study, data=None, **keywords):
    """Return the `LinearModel` of a study, or of its design with the data in another form."""
    data = study.data if data is None else data
    contrast = np.eye(study.design.shape[1])[: study.tested].squeeze()
    if data.shape[2] > 1:
        keywords["components"] = 2
    else:
        data = data[:, :, 0]
    with _quietly():
        return gx.LinearModel(data, study.design, contrast, **keywords)


def _alternative(rng, study):
    return str(rng.choice(list(SIGNS))) if study.signed else "greater"


def _frequency(hits):
    """Return the fraction of null maps that hit, or None if too few do or too few do not."""
    fraction = hits.mean()
    if min(fraction, 1 - fraction) * len(hits) < FEWEST_HITS:
        return None
    return Reference(fraction, np.sqrt(fraction * (1 - fraction) / len(hits)))


def _quantile(values, alpha):
    """Return the upper quantile, with a standard error from the order statistics around it."""
    spread = 3 * np.sqrt(alpha * (1 - alpha) / len(values))
    low, middle, high = np.quantile(values, 1 - alpha + np.array([-spread, 0, spread]))
    return Reference(middle, max(high - middle, middle - low) / 3)


def _pvalues_against(label, estimate, null, own):
    """Yield a verdict on the p-value nearest a half and on that nearest 5%."""
    fractions = 1 - np.searchsorted(np.sort(null), own) / len(null)
    for index in {int(np.abs(fractions - target).argmin()) for target in (0.5, 0.05)}:
        reference = _frequency(plain.reaches(null, own[index]))
        if reference is not None:
            yield against_reference(label, estimate, reference, index)


def _levels_against(label, trial, fit, maxima, alternative):
    """Yield verdicts on the questions that need only the null distribution of the maximum."""
    sign = SIGNS[alternative][0]
    options = {"alternative": alternative}
    # The level is chosen from the reference, but lies between its values.
    level = np.quantile(maxima, trial.rng.uniform(0.25, 0.5)) * 1.001
    reference = _frequency(plain.reaches(maxima, level))
    if reference is not None:
        estimate = gx.exceedance(fit, sign * level, **trial.options(**options))
        yield against_reference(f"exceedance, {label}", estimate, reference)
    alpha = trial.rng.uniform(0.2, 0.4)
    quantile = _quantile(maxima, alpha)
    if quantile.standard_error > plain.TIE:
        estimate = gx.threshold(fit, alpha, **trial.options(**options))
        reference = Reference(sign * quantile.value, quantile.standard_error)
        yield against_reference(f"threshold, {label}", estimate, reference)


def _clusters_against(label, trial, fit, largest, forming, measure, alternative):
    """Yield verdicts on the p-values of a fit's clusters, and on the critical mass."""
    level = SIGNS[alternative][0] * forming
    options = {"alternative": alternative, "measure": measure}
    found = gx.cluster_test(fit, level, **trial.options(**options))
    if len(found.measures):
        yield from _pvalues_against(
            f"cluster_test, {label}", found.pvalues, largest, found.measures
        )
    quantile = _quantile(largest, 0.3)
    if measure == "mass" and quantile.value > 1.2 * forming and quantile.standard_error > plain.TIE:
        estimate = gx.cluster_threshold(fit, level, 0.3, **trial.options(**options))
        yield against_reference(f"cluster_threshold, {label}", estimate, quantile)


def _as_stored(rng, exact, may_shift):
    """Return whole numbers as a user might hold them: scaled, offset, and in either precision."""
    dtype = (np.float32, np.float64)[rng.integers(2)]
    scale = dtype(rng.choice([0.1, 0.37, 1e-6, 1e3 / 3]))
    offset = dtype(rng.choice([0, 7.3, 1000.1]) if may_shift else 0)
    return (exact.astype(dtype) + offset) * scale


def _all_equal(label, estimate, truth):
    """Judge the entry of an enumerated answer that is furthest from the truth."""
    values = np.ravel(estimate.value)
    truth = np.ravel(truth)
    worst = np.abs(values - truth).argmax()
    return within_rounding(label, method_of(estimate), values[worst], truth[worst], EXACTLY)


def _enumerated_study(rng):
    """Return a small study, the keywords of its fit, and all its moves."""
    flips = rng.random() < 0.5
    n = int(rng.integers(7, 11)) if flips else 7
    kinds = ["two groups", "three groups", "slope", "covariate"]
    kind = "one sample" if flips else str(rng.choice(kinds))
    size = int(rng.integers(4, 12))
    data = _discrete(rng, n, size) if rng.random() < 0.6 else _composite(rng, n, size)
    study = Study(data[:, :, None], *_design(rng, n, kind))
    keywords = {"resampling": "sign-flip" if flips else "permutation"}
    blocks = np.arange(n) if flips else np.zeros(n, int)
    if kind != "covariate" and rng.random() < 0.3:
        blocks = np.minimum(blocks, n - 3) if flips else np.arange(n) % 2
        keywords["blocks"] = blocks
    return study, keywords, plain.all_flips(blocks) if flips else plain.all_permutations(blocks)


def enumerated_fits(trial):
    """Compare every question about a small fit with a loop over all flips or permutations."""
    rng = trial.rng
    study, keywords, moves = _enumerated_study(rng)
    data = study.data
    if (data == np.round(data)).all():
        data = _as_stored(rng, data, may_shift=study.design.shape[1] > 1)
    fit = _fit(study, data, **keywords)
    alternative = _alternative(rng, study)
    sign = SIGNS[alternative][0]
    label = f"all {keywords['resampling']}s of {data.dtype}"
    options = {"alternative": alternative, "workers": 1}

    maps = plain.null_maps(study, moves)
    statistics = plain.observed(study)
    null = plain.extremeness(maps, alternative)
    own = plain.extremeness(statistics, alternative)
    maxima = null.max(axis=1)
    truth = np.array([plain.reaches(maxima, level).mean() for level in own])
    yield _all_equal(f"adjusted_pvalues, {label}", gx.adjusted_pvalues(fit, **options), truth)
    steps = gx.adjusted_pvalues(fit, step_down=True, **options)
    yield _all_equal(f"step-down, {label}", steps, plain.step_down(null, own))
    estimate = gx.exceedance(fit, sign * own.max(), **options)
    yield _all_equal(f"exceedance, {label}", estimate, truth.min())

    # A forming level that some null map attains makes a tie at the edge of a cluster.
    forming = abs(rng.choice(np.sort(null, axis=None)[null.size // 2 : -null.size // 5]))
    measure = str(rng.choice(["mass", "size"]))
    largest = plain.largest_clusters(maps, forming, alternative, measure)
    found = gx.cluster_test(fit, sign * forming, measure=measure, **options)
    value = found.measures.max(initial=0)
    expected = plain.largest_clusters(statistics[None], forming, alternative, measure)[0]
    yield within_rounding(f"largest cluster, {label}", measure, value, expected, 1e-8 * expected)
    if len(found.measures):
        truth = [plain.reaches(largest, level).mean() for level in found.measures]
        yield _all_equal(f"cluster_test, {label}", found.pvalues, truth)

    largest = plain.enhanced(maps, alternative).max(axis=1)
    own = plain.enhanced(statistics[None], alternative)[0]
    truth = [plain.reaches(largest, level).mean() for level in own]
    yield _all_equal(f"tfce_pvalues, {label}", gx.tfce_pvalues(fit, **options), truth)


def flipped_blocks(trial):
    """Compare flips of whole subjects, for an effect between them, with a loop over all flips."""
    rng = trial.rng
    subjects = np.repeat(np.arange(8), rng.integers(2, 4, 8))
    levels = int(rng.integers(2, 4))
    groups = np.minimum(subjects // 3, levels - 1)
    columns = [groups == level for level in range(1, levels)]
    columns += [np.ones(len(subjects)), rng.standard_normal(len(subjects))]
    kind = str(rng.choice(["pooled", "Welch", "Hotelling"])) if levels == 2 else "pooled"
    components = [_composite(rng, len(subjects), 8) + rng.standard_normal((8, 8))[subjects]]
    if kind == "Hotelling":
        components.append(rng.standard_normal((len(subjects), 8)))
    data = np.stack(components, axis=2) * rng.uniform(1, 3, levels)[groups, None, None]
    study = Study(data, np.column_stack(columns).astype(float), levels - 1)
    fit = _fit(study, blocks=subjects, equal_var=kind != "Welch")

    maps = plain.weighted_flip_maps(study, subjects, groups, welch=kind == "Welch")
    alternative = _alternative(rng, study)
    null = plain.extremeness(maps, alternative)
    label = f"flips of blocks, {levels} groups, {kind}"
    steps = gx.adjusted_pvalues(fit, alternative=alternative, step_down=True, workers=1)
    yield _all_equal(f"step-down, {label}", steps, plain.step_down(null, null[0]))
    enhanced = plain.enhanced(maps, alternative)
    truth = [plain.reaches(enhanced.max(axis=1), level).mean() for level in enhanced[0]]
    estimate = gx.tfce_pvalues(fit, alternative=alternative, workers=1)
    yield _all_equal(f"tfce_pvalues, {label}", estimate, truth)


def _sampled_maps(trial, study, resampling):
    count = MAPS_FOR_UNIT_RTOL / trial.rtol**2
    maps = []
    for _ in range(int(np.ceil(count / MOVES_AT_ONCE))):
        moves = plain.random_moves(study, resampling, MOVES_AT_ONCE, trial.rng)
        maps.append(plain.null_maps(study, moves))
    return np.concatenate(maps)


def sampled_fits(trial):
    """Compare t, F and T² by rotations, flips and permutations with plain refits."""
    rng = trial.rng
    resampling = str(rng.choice(["rotation", "sign-flip", "permutation"]))
    kinds = ["two groups", "three groups", "slope", "covariate"]
    kinds += ["one sample"] if resampling == "rotation" else []
    kind = "one sample" if resampling == "sign-flip" else str(rng.choice(kinds))
    n = int(rng.integers(7, 15) if resampling == "rotation" else rng.integers(24, 30))
    size = int(rng.integers(6, 14))
    components = [_composite(rng, n, size)]
    if kind != "three groups" and rng.random() < 0.25:
        components.append(rng.standard_normal((n, size)))
    study = Study(np.stack(components, axis=2), *_design(rng, n, kind))
    fit = _fit(study, resampling=resampling)
    alternative = _alternative(rng, study)
    options = {"alternative": alternative}
    label = f"{kind}, {len(components)} components, by {resampling}"

    maps = _sampled_maps(trial, study, resampling)
    statistics = plain.observed(study)
    null = plain.extremeness(maps, alternative)
    own = plain.extremeness(statistics, alternative)
    maxima = null.max(axis=1)
    yield from _levels_against(label, trial, fit, maxima, alternative)
    estimate = gx.adjusted_pvalues(fit, **trial.options(**options))
    yield from _pvalues_against(f"adjusted_pvalues, {label}", estimate, maxima, own)

    truth = plain.step_down(null, own)
    index = int(np.abs(truth - 0.5).argmin())
    if 0.05 < truth[index] < 0.95:
        estimate = gx.adjusted_pvalues(fit, step_down=True, **trial.options(**options))
        error = np.sqrt(truth[index] * (1 - truth[index]) / len(null))
        reference = Reference(truth[index], error)
        yield against_reference(f"step-down, {label}", estimate, reference, index)

    forming = abs(np.quantile(null, 0.8)) * 1.001
    measure = str(rng.choice(["mass", "size"]))
    largest = plain.largest_clusters(maps, forming, alternative, measure)
    yield from _clusters_against(label, trial, fit, largest, forming, measure, alternative)

    largest = plain.enhanced(maps, alternative).max(axis=1)
    own = plain.enhanced(statistics[None], alternative)[0]
    estimate = gx.tfce_pvalues(fit, **trial.options(**options))
    yield from _pvalues_against(f"tfce_pvalues, {label}", estimate, largest, own)


def large_fits(trial):
    """Compare t maps that are large enough for sums of maps, peaks and caps with plain ones."""
    rng = trial.rng
    resampling = str(rng.choice(["rotation", "sign-flip", "permutation"]))
    kinds = {"rotation": ["one sample", "two groups"], "sign-flip": ["one sample"]}
    kind = str(rng.choice(kinds.get(resampling, ["two groups"])))
    n = int(rng.integers(30, 50))
    study = Study(
        _composite(rng, n, int(rng.integers(2500, 3200)))[:, :, None], *_design(rng, n, kind)
    )
    fit = _fit(study, resampling=resampling)
    alternative = _alternative(rng, study)
    label = f"large, {kind}, by {resampling}"
    forming = rng.uniform(3.2, 3.6)
    measure = str(rng.choice(["mass", "size"]))

    maxima = []
    largest = []
    count = MAPS_FOR_UNIT_RTOL / trial.rtol**2
    for maps in plain.random_t_maps(study, resampling, count, rng):
        maxima.append(plain.extremeness(maps, alternative).max(axis=1))
        largest.append(plain.largest_clusters(maps, forming, alternative, measure))
    maxima = np.concatenate(maxima)
    largest = np.concatenate(largest)

    yield from _levels_against(label, trial, fit, maxima, alternative)
    levels = np.quantile(maxima, [0.2, 0.5, 0.8]) * 1.001
    signed = SIGNS[alternative][0] * levels
    estimate = gx.tail_curve(fit, signed, **trial.options(alternative=alternative))
    yield from _pvalues_against(f"tail_curve, {label}", estimate, maxima, levels)
    # A small p-value of a cluster would take far longer than its reference can show.
    loose = Trial(rng, 3 * trial.rtol)
    yield from _clusters_against(label, loose, fit, largest, forming, measure, alternative)


def bands_of_fits(trial):
    """Compare a band's critical value with the quantile of resampled residuals."""
    rng = trial.rng
    resampling = str(rng.choice(["rotation", "sign-flip", "permutation"]))
    kind = "one sample" if resampling == "sign-flip" else "two groups"
    n = int(rng.integers(24, 30))
    design, tested = _design(rng, n, kind)
    data = _composite(rng, n, int(rng.integers(6, 30))) + 5 * design[:, :1]
    fit = _fit(Study(data[:, :, None], design, tested), resampling=resampling)
    alpha = rng.uniform(0.2, 0.4)
    band = gx.simultaneous_band(fit, 1 - alpha, **trial.options())

    coordinates = linalg.null_space(design.T).T @ data
    if resampling == "rotation":  # The residuals are a sample in one dimension fewer.
        study = Study(coordinates[:, :, None], np.ones((fit.df, 1)), 1)
    else:
        study = Study((linalg.null_space(design.T) @ coordinates)[:, :, None], design, tested)
    batches = plain.random_t_maps(study, resampling, 4 * MAPS_FOR_UNIT_RTOL / trial.rtol**2, rng)
    maxima = np.concatenate([np.abs(maps).max(axis=1) for maps in batches])
    if resampling == "rotation":
        maxima = stats.t.isf(stats.t.sf(maxima, fit.df - 1), fit.df)
    label = f"simultaneous_band, by {resampling}"
    yield against_reference(label, band.estimate, _quantile(maxima, alpha))


def _coded_fits(rng, data, table, test, keywords):
    """Return the fits of one hypothesis under two codings, with the rows in two orders."""
    order = rng.permutation(len(table))
    shuffled = dict(keywords)
    if "blocks" in keywords:
        shuffled["blocks"] = keywords["blocks"][order]
    other = str(
        rng.choice(["0 + group + age", "age + C(group, contr.sum)", "C(group) + I(3*age+9)"])
    )
    with _quietly():
        first = gx.LinearModel.from_formula("group + age", data, table, test, **keywords)
        reordered = table.iloc[order].reset_index(drop=True)
        second = gx.LinearModel.from_formula(other, data[order], reordered, test, **shuffled)
    return first, second


def coding_of_fits(trial):
    """Check that a test depends neither on how its design is coded nor on the order of its rows."""
    rng = trial.rng
    levels = int(rng.integers(2, 4))
    keywords = {"resampling": str(rng.choice(["rotation", "sign-flip", "permutation"]))}
    subjects = np.arange(int(rng.integers(10, 15)))
    if keywords["resampling"] != "rotation":
        keywords["equal_var"] = bool(rng.random() < 0.5)
    if keywords["resampling"] == "sign-flip" and rng.random() < 0.5:
        subjects = np.repeat(subjects, rng.integers(1, 4, len(subjects)))
        keywords["blocks"] = subjects
    groups = np.minimum(subjects // 3, levels - 1)
    table = pd.DataFrame({"group": np.array(list("abc"))[groups]})
    table["age"] = rng.uniform(20, 60, len(subjects))
    data = _composite(rng, len(subjects), 8) * rng.uniform(1, 3, levels)[groups, None]
    first, second = _coded_fits(rng, data, table, "group", keywords)

    label = f"coding, by {keywords['resampling']}"
    worst = np.abs(first.statistics - second.statistics).argmax()
    truth = first.statistics[worst]
    yield within_rounding(label, "statistics", second.statistics[worst], truth, 1e-8 * abs(truth))
    one = gx.adjusted_pvalues(first, alternative="greater", **trial.options())
    other = gx.adjusted_pvalues(second, alternative="greater", **trial.options())
    yield against_estimate(label, one, other, int(np.abs(one.value - 0.5).argmin()))


CHECKS = [enumerated_fits, flipped_blocks, sampled_fits, large_fits, bands_of_fits, coding_of_fits]
