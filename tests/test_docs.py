"""The code in the README and the manual runs, and the examples give the right answers."""

import doctest
import re
import runpy
from pathlib import Path

import cases
import numpy as np
import pytest
from checks import assert_agree, assert_holds, assert_log_holds
from matplotlib import pyplot
from scipy import stats

import gaussex as gx

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page):
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for language, code in re.findall(r"```(python|pycon)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, names)
        else:
            test = doctest.DocTestParser().get_doctest(code, names, page.name, None, 0)
            assert not doctest.DocTestRunner().run(test, clear_globs=False).failed
            names = test.globs
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists(), target


def example(name):
    return runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"))


def test_el_nino():
    for level, p in example("el_nino")["chances"].items():
        assert_log_holds(p, *cases.known("ELNINO", level)[2:4])


def test_brain():
    pytest.importorskip("nilearn")
    names = example("brain")
    assert 4.5 < names["critical"].value < names["bonferroni"]


def test_storm():
    names = example("storm")
    assert names["chances"][9].value < names["rice"][9]
    assert names["chances"][13].value == pytest.approx(names["rice"][13], rel=0.02)


def test_regression_band():
    names = example("regression_band")
    rng, fit, factor = np.random.default_rng(0), names["fit"], names["factor"]
    t = rng.standard_normal((50_000, 4)) @ factor.T / np.linalg.norm(factor, axis=1)
    highest = np.abs(t).max(axis=1) / np.sqrt(rng.chisquare(fit.df_resid, 50_000) / fit.df_resid)
    assert (highest < names["band"].critical_value).mean() == pytest.approx(0.95, abs=0.005)


def test_lake():
    names = example("lake")
    (weighted, error), (direct, direct_error) = names["weighted"], names["direct"]
    assert abs(weighted - direct) < 4.5 * np.hypot(error, direct_error) < 0.3 * direct


def test_own_generator():
    names = example("own_generator")
    assert_agree(names["hosted"], names["direct"])


def test_gallery():
    assert all(ax.has_data() for ax in example("gallery")["axes"].flat)


def test_pictures_of_labelled_and_scattered_points():
    months = gx.sample(cases.model("ELNINO"), 29, 200, rng=0)
    ax = gx.plot.maximum_location(months)
    assert ax.get_xticklabels()[0].get_text() == "JAN"
    assert sum(bar.get_height() for bar in ax.patches) == pytest.approx(1)
    disc = gx.sample(gx.GaussianField(gx.kernels.SquaredExponential(1), gx.Ball([0, 0], 1)), 3, 1)
    assert len(gx.plot.excursions(disc).lines[0].get_xdata()) == (disc.values > 3).sum()
    with pytest.raises(ValueError, match="1-D"):
        gx.plot.paths(disc)
    with pytest.raises(TypeError, match="tail_curve"):
        gx.plot.tail_curve(disc)


def test_warming():
    names = example("warming")
    single = 2 * stats.t.sf(abs(names["fit"].statistics), 59)
    assert np.all(
        (single <= names["pvalues"].value * 1.001) & (names["pvalues"].value <= 12.01 * single)
    )


def test_warm_year():
    names = example("warm_year")
    draws = np.random.default_rng(0).multivariate_normal(
        names["years"].mean(), names["years"].cov(), 200_000
    )
    share = (draws > names["usual"].values + 1).all(axis=1).mean()
    assert_holds(names["chances"][1], share, 1.5 / np.sqrt(share * 200_000))
    assert (names["paths"].values >= names["usual"].values + 3).all()
