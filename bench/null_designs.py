"""Random designs whose tested effect is null, and what a 5% test does with their data."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage

import gaussex as gx

KINDS = "groups", "slope", "mean", "within", "mixed", "sites", "follow-up"
RESAMPLINGS = None, "rotation", "sign-flip", "permutation"
NULL_MAPS = 199


class NullDesign(NamedTuple):
    """A table with a formula and a term, and the covariance between its rows."""

    name: str
    table: pd.DataFrame
    formula: str
    test: str
    root: np.ndarray  # The rows are this matrix times independent standard curves.
    keywords: dict
    points: int = 30

    def data(self, rng):
        """Return null data, in which the nuisance columns have effects."""
        white = rng.standard_normal((self.root.shape[1], self.points))
        data = self.root @ ndimage.gaussian_filter1d(white, 1.5, mode="wrap")
        if "age" in self.formula:
            data += 0.1 * self.table[["age"]].to_numpy()
        return data if self.test == "Intercept" else data + 10


class Outcome(NamedTuple):
    """What became of one data set."""

    refused: bool = False
    warned: bool = False
    rejected: bool = False


class Tester:
    """A 5% test of one design, whose formula is read only once."""

    def __init__(self, design, **keywords):
        import formulaic

        matrix = formulaic.model_matrix(design.formula, design.table)
        columns = matrix.model_spec.term_indices["1" if design.test == "Intercept" else design.test]
        self.design = design
        self.matrix = matrix.to_numpy(float)
        self.contrast = np.eye(matrix.shape[1])[columns].squeeze()
        self.keywords = design.keywords | keywords
        resampling = self.keywords.get("resampling")
        self.rotates = resampling == "rotation" or (resampling is None and not design.keywords)

    def fit(self, rng):
        """Return the fit to a new data set, or None, and whether it was refused or warned."""
        data = self.design.data(rng)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                fit = gx.LinearModel(data, self.matrix, self.contrast, **self.keywords)
            except ValueError:
                return None, Outcome(refused=True)
        return fit, Outcome(warned=any(each.category is gx.ModelWarning for each in caught))

    def __call__(self, rng):
        """Return the outcome of testing a new data set."""
        fit, outcome = self.fit(rng)
        if fit is None:
            return outcome
        return outcome._replace(rejected=self._pvalue(fit, rng) <= 0.05 + 1e-12)

    def _pvalue(self, fit, rng):
        options = {"alternative": "two-sided", "n": NULL_MAPS, "rng": rng, "workers": 1}
        if self.rotates:  # One level is far quicker than all of them.
            return gx.exceedance(fit, np.abs(fit.statistics).max(), **options).value
        return gx.adjusted_pvalues(fit, **options).value.min()


def _labels(numbers):
    return np.array([f"L{number:02}" for number in numbers])


def _indicators(numbers):
    return np.eye(numbers.max() + 1)[numbers]


def groups(sizes, sds, formula="group", **keywords):
    """Return independent groups, with an age that goes with the group."""
    group = np.repeat(np.arange(len(sizes)), sizes)
    age = 40 + 10 * np.cos(2.4 * np.arange(len(group))) + 4 * group
    table = pd.DataFrame({"group": _labels(group), "age": age})
    name = f"{formula}, sizes {list(map(int, sizes))}, sds {np.round(sds, 1).tolist()}"
    return NullDesign(name, table, formula, "group", np.diag(np.array(sds)[group]), keywords)


def slope(x, power):
    """Return a regression whose sd is a power of its positive regressor."""
    name = f"slope, n = {len(x)}, sd = x^{power:g}"
    return NullDesign(name, pd.DataFrame({"x": x}), "x", "x", np.diag(x**power), {})


def mean(age, sds):
    """Return the test of a mean beside a covariate that need not be centred."""
    name = f"mean beside a covariate, n = {len(age)}"
    return NullDesign(name, pd.DataFrame({"age": age}), "age", "Intercept", np.diag(sds), {})


def repeated(
    rng,
    sizes,
    visits,
    formula,
    test,
    *,
    trials=1,
    subject_sd=1.5,
    interaction_sd=0.0,
    drift_sd=0.0,
    group_sds=None,
    missed=0.0,
    blocks=True,
):
    """Return subjects in groups of some sizes, each seen in several trials at several visits.

    The random effects are a subject's mean, its own effect of each visit, and its own drift over
    the visits, which makes them non-spherical.
    """
    subject, time, _ = np.indices((sum(sizes), visits, trials)).reshape(3, -1)
    kept = (rng.random(len(subject)) >= missed) | (subject % 3 == 0)
    subject = np.unique(subject[kept], return_inverse=True)[1]
    time = time[kept]
    group = np.repeat(np.arange(len(sizes)), np.array(sizes) * visits * trials)[kept]
    age = rng.uniform(20, 60, subject.max() + 1)[subject] + rng.normal(time, 3)
    columns = {"subject": subject, "group": group, "time": time}
    table = pd.DataFrame({name: _labels(column) for name, column in columns.items()})
    table["age"] = age
    parts = [
        np.eye(len(subject)),
        subject_sd * _indicators(subject),
        interaction_sd * _indicators(subject * visits + time),
        drift_sd * _indicators(subject) * time[:, None],
    ]
    sds = np.ones(len(sizes)) if group_sds is None else np.array(group_sds)
    name = (
        f"{test} in {formula}, sizes {list(map(int, sizes))}, {visits} visits × {trials}, sds "
        f"{np.round(sds, 1).tolist()}, effects {subject_sd:g}, {interaction_sd:g}, {drift_sd:g}"
    )
    name += ", missed visits" if missed else ""
    name += "" if blocks else ", no blocks"
    keywords = {"blocks": subject} if blocks else {}
    return NullDesign(name, table, formula, test, sds[group, None] * np.hstack(parts), keywords)


def follow_up(visits, formula="t", test="t", drift_sd=0.0):
    """Return subjects in two groups, each with its own number of visits and its own mean."""
    subject = np.repeat(np.arange(len(visits)), visits)
    time = np.concatenate([np.arange(count) for count in visits])
    table = pd.DataFrame({"t": time, "group": _labels(subject % 2)})
    effects = [_indicators(subject), drift_sd * _indicators(subject) * time[:, None]]
    name = f"{test} in {formula}, visits {list(map(int, visits))}, drift {drift_sd:g}"
    root = np.hstack([np.eye(len(subject)), *effects])
    return NullDesign(name, table, formula, test, root, {"blocks": subject})


def _random_follow_up(rng, sound):
    """Return subjects that drop out at random. The first two are seen at least three times."""
    visits = rng.geometric(rng.uniform(0.15, 0.5), rng.integers(10, 30))
    visits[:2] += 2
    formula, test = [("t", "t"), ("group", "group"), ("group * t", "group:t")][rng.integers(3)]
    return follow_up(visits, formula, test, 0.0 if sound else rng.choice([0, 0.3]))


def _sizes(rng, count, least, most):
    sizes = np.exp(rng.uniform(np.log(least), np.log(most + 1), count)).astype(int)
    return np.full(count, sizes.max()) if rng.random() < 0.3 else sizes


def _random_repeated(rng, kind, sound):
    """Return a design with blocks: a few sites, one group of subjects, or several groups."""
    effects = {"missed": rng.choice([0, 0.15]), "trials": rng.choice([1, 1, 3])}
    if not sound:
        effects["interaction_sd"] = rng.choice([0, 1])
        effects["drift_sd"] = rng.choice([0, 1])
    visits = int(rng.integers(2, 6))
    if kind == "sites":
        effects["trials"] = int(rng.integers(3, 8))
        formula = str(rng.choice(["time", "time + age", "time + subject"]))
        return repeated(rng, [rng.integers(2, 6)], min(visits, 3), formula, "time", **effects)
    if kind == "within":
        formula = str(rng.choice(["time", "time + age", "time + subject", "time + subject"]))
        effects["blocks"] = "subject" not in formula or rng.random() < 0.5
        return repeated(rng, _sizes(rng, 1, 6, 20), visits, formula, "time", **effects)
    sizes = _sizes(rng, rng.choice([2, 2, 3]), 3, 14)
    if not sound and rng.random() < 0.5:
        effects["group_sds"] = np.exp(rng.uniform(0, np.log(3), len(sizes)))
    formula = str(rng.choice(["group * time", "group * time + age", "group + time"]))
    test = str(rng.choice(["group", "group", "time", "group:time"][: 3 + ("*" in formula)]))
    return repeated(rng, sizes, min(visits, 4), formula, test, **effects)


def random_design(rng, kind, sound=False):
    """Return a design of one kind. A sound one has rows that are exchangeable within any blocks."""
    if kind == "groups":
        sizes = _sizes(rng, rng.choice([2, 2, 3, 4]), 3, 30)
        sds = np.ones(len(sizes)) if sound else np.exp(rng.uniform(0, np.log(4), len(sizes)))
        formula = str(rng.choice(["group", "group", "group + age"]))
        design = groups(sizes, sds, formula)
        if rng.random() < 0.5:
            design = design._replace(name=f"{design.name}, Welch", keywords={"equal_var": False})
    elif kind == "slope":
        x = np.exp(rng.uniform(0.3, 1) * rng.standard_normal(rng.integers(8, 40)))
        design = slope(x, 0 if sound else rng.choice([-1, 0.5, 1]))
    elif kind == "mean":
        n = rng.integers(8, 30)
        sds = np.ones(n) if sound else np.exp(rng.uniform(0, 0.5) * rng.standard_normal(n))
        design = mean(rng.normal(rng.choice([0, 0.3, 2]), 1, n), sds)
    elif kind == "follow-up":
        design = _random_follow_up(rng, sound)
    else:
        design = _random_repeated(rng, kind, sound)
    return design._replace(points=int(rng.choice([15, 30, 100])))


def named_designs():
    """Return designs on which simpler ways to resample reject far too often."""
    rng = np.random.default_rng(0)
    mixed = {"formula": "group * time", "test": "group"}
    within = {"formula": "time + subject", "test": "time"}
    lognormal = np.exp(rng.standard_normal(20))
    return {
        "a between-subject effect": repeated(rng, [8, 8], 3, **mixed),
        "the same, with missed visits": repeated(rng, [8, 8], 3, **mixed, missed=0.1),
        "the same, with a covariate": repeated(rng, [8, 8], 3, "group * time + age", "group"),
        "several trials in a condition": repeated(rng, [12], 2, **within, trials=5, drift_sd=1),
        "a subject-by-factor effect": repeated(rng, [12], 3, **within, trials=2, interaction_sd=1),
        "five non-spherical visits": repeated(rng, [10], 5, **within, drift_sd=1),
        "one subject with four times the visits": follow_up([12] + [3] * 11),
        "one block of 60 rows among blocks of 3": follow_up([60] + [3] * 19, "group", "group"),
        "Welch, 5 v 30, sds 3 and 1": groups([5, 30], [3, 1], equal_var=False),
        "Welch, 3 v 20, sds 3 and 1": groups([3, 20], [3, 1], equal_var=False),
        "a slope whose sd is a lognormal x": slope(lognormal, 1),
    }
