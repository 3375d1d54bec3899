"""The Euler characteristic: its formulas, its count on a lattice, and its use as a control."""

import numpy as np
import pytest
from crosschecks import forcing
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, special, stats
from sklearn.gaussian_process import kernels as sk

import gaussex as gx
from gaussex.continuum.voxels import VoxelPlan, characteristics
from gaussex.inputs.shell import inside

SMOOTH = gx.kernels.SquaredExponential(1)
CUBE = gx.Box([0, 0, 0], [2, 3, 4])
LOOSE = {"rtol": 0.1, "rng": 0}
euler = gx.theory.euler_characteristic


def on(domain, kernel=SMOOTH):
    return gx.GaussianField(kernel, domain)


def count(domain, step, is_in_set):
    """Return the characteristic of a set on the fine lattice of a domain."""
    region = inside(domain)
    voxels = VoxelPlan(region, np.eye(len(region.axes)), step).voxels()
    exceeds = np.append(is_in_set(voxels.lattice.sites.points), False)[None]
    return characteristics(exceeds, *np.nonzero(exceeds), voxels.earlier[1])[0]


def assert_agree(first, second):
    low, high = first.confidence_interval(0.9999)
    other_low, other_high = second.confidence_interval(0.9999)
    assert first.converged and np.all((low <= other_high) & (other_low <= high))


@given(st.integers(0, 2**31))
@settings(max_examples=30, deadline=None, derandomize=True)
def test_the_count_in_a_plane_is_pieces_less_holes(seed):
    image = np.random.default_rng(seed).random((9, 7)) < 0.5
    pieces = ndimage.label(image, np.ones((3, 3)))[1]
    holes = ndimage.label(~np.pad(image, 1))[1] - 1
    assert count(gx.Box([0, 0], [8, 6]), 1, lambda points: image.ravel()) == pieces - holes


@pytest.mark.parametrize(
    ("domain", "is_in_set", "expected"),
    [
        (gx.Sphere(), lambda p: p[:, 0] < 2, 2),
        (gx.Sphere(), lambda p: abs(p.sum(axis=1)) < 0.5, 0),
        (gx.Sphere(), lambda p: p.sum(axis=1) > 1.2, 1),
        (gx.Ball([0, 0, 0], 1), lambda p: np.linalg.norm(p, axis=1) > 0.5, 2),
        (gx.Ball([0, 0], 1), lambda p: np.linalg.norm(p, axis=1) > 0.5, 0),
        (gx.Polytope([[0, 0], [3, 3], [3, 3.1]]), lambda p: p[:, 0] < 9, 1),
    ],
)
def test_the_count_knows_shells_belts_and_slivers(domain, is_in_set, expected):
    assert count(domain, 0.1, is_in_set) == expected


@pytest.mark.parametrize("level", [0.7, 2.5, 6])
def test_the_formulas_of_the_statistics_agree_where_their_laws_do(level):
    field = on(CUBE)
    t = gx.TField(field, 9)
    assert euler(gx.FField(field, 1, 9), level**2) == pytest.approx(2 * euler(t, level))
    assert euler(gx.ChiSquaredField(field, 1), level**2) == pytest.approx(2 * euler(field, level))
    assert euler(gx.TField(field, 10**7), level) == pytest.approx(euler(field, level), rel=1e-3)
    chi_squared = euler(gx.ChiSquaredField(field, 4), 4 * level)
    assert euler(gx.FField(field, 4, 10**7), level) == pytest.approx(chi_squared, rel=1e-3)


def test_the_formula_for_t_on_a_line_counts_its_upcrossings():
    rate = (1 + 3**2 / 6) ** -2.5 / (2 * np.pi)
    assert euler(gx.TField(on(gx.Box(0, 5)), 6), 3) == pytest.approx(stats.t.sf(3, 6) + 5 * rate)


@pytest.mark.parametrize("sides", [[2], [2, 3], [2, 3, 4]])
def test_a_polytope_that_is_a_box_has_its_formula(sides):
    corners = np.indices([2] * len(sides)).reshape(len(sides), -1).T * sides
    kernel = gx.kernels.SquaredExponential([0.5, 1, 2][: len(sides)])
    box = euler(on(gx.Box(0 * corners[0], sides), kernel), 2)
    assert euler(on(gx.Polytope(corners), kernel), 2) == pytest.approx(box, rel=1e-6)


def test_a_sphere_with_a_length_for_each_axis_has_the_area_of_a_spheroid():
    eccentricity = np.sqrt(1 - 1 / 4)
    area = 2 * np.pi * (1 + 2 * np.arcsin(eccentricity) / eccentricity)
    expected = 2 * special.ndtr(-3) + area * 3 * np.exp(-4.5) / (2 * np.pi) ** 1.5
    field = on(gx.Sphere(), gx.kernels.SquaredExponential([1, 1, 0.5]))
    assert euler(field, 3) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("model", "level", "alternative"),
    [
        (on(gx.Box([0, 0], [2, 3])), 2.5, "two-sided"),
        (gx.GaussianField(SMOOTH, gx.Box(0, 6), mean=0.5, sd=2), 5, "two-sided"),
        (gx.GaussianField(SMOOTH, gx.Box(0, 6), mean=0.5), -2, "less"),
        (gx.TField(on(gx.Box(0, 40)), 8), 5, "greater"),
        (gx.FField(on(gx.Box(0, 3)), 3, 12), 6, "greater"),
        (gx.ChiSquaredField(on(gx.Ball([0, 0], 0.7), gx.kernels.Matern(2.5, 1)), 3), 13, "greater"),
        (on(gx.Polytope([[0, 0], [0.6, 0.1], [0.5, 0.3]])), 3.5, "greater"),
    ],
)
def test_the_control_agrees_with_lattices_that_do_without_it(model, level, alternative):
    found = gx.exceedance(model, level, alternative=alternative, rng=0)
    assert found.diagnostics.route == "euler"
    with forcing.without_euler_control():
        assert_agree(found, gx.exceedance(model, level, alternative=alternative, rng=1))


@pytest.mark.parametrize(
    "kernel",
    [
        sk.RBF(1) + 1e-3 * sk.RBF(0.03),
        sk.RBF(1) + 1e-7 * sk.RBF(3e-4),
        sk.Matern(1, nu=1.5),
        sk.ConstantKernel(1) + 1e-7 * sk.Matern(1, nu=0.5),
    ],
)
def test_ripples_that_would_inflate_the_formula_rule_the_control_out(kernel):
    found = gx.exceedance(on(gx.Box(0, 2), kernel), 4, rtol=0.2, rng=0)
    assert found.diagnostics.route != "euler"


def test_a_tiny_sphere_is_not_counted_twice():
    found = gx.exceedance(on(gx.Sphere(1e-3)), 3, rng=0)
    assert found.value == pytest.approx(special.ndtr(-3), rel=0.015)


@pytest.mark.parametrize("alternative", ["greater", "less", "two-sided"])
def test_the_threshold_of_a_cosine_wave_is_that_of_its_formula(alternative):
    field = gx.GaussianField(gx.kernels.Cosine(), gx.Box(0, 1), mean=0.2, sd=3)
    found = gx.threshold(field, 0.01, alternative=alternative, rng=0)
    assert found.converged and found.diagnostics.route == "euler"
    assert euler(field, found.value, alternative=alternative) == pytest.approx(0.01, rel=0.01)


def test_a_huge_domain_needs_only_a_small_lattice():
    field = gx.TField(on(gx.Box([0, 0, 0], [1e4, 1e4, 1e4])), 40)
    found = gx.threshold(field, 0.05, rng=0)
    assert found.converged and found.diagnostics.points < 2000
    assert euler(field, found.value) == pytest.approx(-np.log(0.95), rel=0.01)


@pytest.mark.parametrize("lengths", [[100, 100, 0.1], [5, 5, 0.2]])
def test_a_sphere_that_its_metric_makes_a_needle_is_not_taken_for_a_square(lengths):
    found = gx.exceedance(on(gx.Sphere(), gx.kernels.SquaredExponential(lengths)), 5, **LOOSE)
    axis = euler(on(gx.Box(-1, 1), gx.kernels.SquaredExponential(lengths[2])), 5)
    # The sphere's meridians are each at least as long as its axis, and their girth adds the rest.
    girth = 2 * np.pi / lengths[0]
    low, high = found.confidence_interval(0.9999)
    assert high > axis and low < axis * (1 + 5 * girth / 2) and high < 2 * low
