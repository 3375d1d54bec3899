"""Neighbours, pruning, reused draws and many levels in one pass, each against dense NumPy."""

from functools import partial

import numpy as np
import pytest
import questions
import shortcut_families
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, special, stats
from sweep import kriged, matern, squared_exponential
from truth import equal

import gaussex as gx
from gaussex.core.block import Block
from gaussex.core.maxima import Ladder, Tails, mark_maps, mark_peaks, mark_sums
from gaussex.models.vector import event_of
from gaussex.sources.accuracy import Accuracy
from gaussex.sources.neighbours import Neighbours, survey

seeds = st.integers(0, 2**32)


def ladder_of(rng, size, two_sided):
    edges = np.sort(rng.uniform(0.7, 3, 9))
    return Ladder(edges, np.sort(rng.integers(9, size=size)) * rng.integers(2), two_sided)


def maxima(values, ladder):
    """(..., L): the largest value among each level's points."""
    members = ladder.firsts <= np.arange(len(ladder.edges))[:, None]
    return np.where(members, values[..., None, :], -np.inf).max(axis=-1)


@settings(max_examples=20)
@given(seeds, st.booleans())
def test_marks_of_maps_and_of_their_sums(seed, two_sided):
    rng = np.random.default_rng(seed)
    tiles, ladder, marks = (
        rng.normal(size=(2, 21, 16)),
        ladder_of(rng, 21, two_sided),
        np.zeros((1, 10)),
    )
    maps = tiles.transpose(0, 2, 1)
    mark_maps(tiles, ladder, marks)
    exceeds = maxima(np.abs(maps) if two_sided else maps, ladder) > ladder.edges
    assert np.array_equal(marks.cumsum()[:-1], exceeds.sum(axis=(0, 1)))

    signed = np.concatenate([maps, -maps], axis=1).reshape(64, -1)
    a, b = np.indices((64, 64))
    names, marks = (
        np.where(a != b, np.minimum(64 * a + b, 64 * b + a), -1).astype(np.int32),
        np.zeros(10),
    )
    mark_sums(tiles, ladder, names, marks)
    exceeds = maxima((signed[:, None] + signed)[a < b], ladder) > ladder.edges
    assert np.array_equal(marks.cumsum()[:-1], exceeds.sum(axis=0))


@settings(max_examples=20)
@given(seeds, st.booleans())
def test_marks_of_peaks(seed, two_sided):
    rng = np.random.default_rng(seed)
    tile, ladder = rng.normal(size=(1, 37, 16)), ladder_of(rng, 37, two_sided)
    r, i, stretch = rng.uniform(-0.6, 0.9, 37), rng.integers(37), rng.uniform(0.5, 1, 16)
    places = np.linspace(np.log(ladder.edges[0]), np.log(9), 4000)
    below = np.searchsorted(ladder.edges, np.exp(places) * (1 - 1e-9))
    tails, marks = (
        Tails(places[0], places[1] - places[0], special.log_ndtr(-np.exp(places)), below),
        np.zeros((2, 10)),
    )
    assert mark_peaks(
        tile,
        stretch[None, None],
        r[None],
        np.zeros(1, int),
        np.array([i]),
        np.ones(1),
        ladder,
        tails,
        marks,
    )
    draws = np.vstack([tile[0].T, -tile[0].T])
    rest = (draws - draws[:, [i]] * r) * np.tile(stretch, 2)[:, None]
    heights = np.maximum(rest / (1 - r), -rest / (1 + r) if two_sided else -np.inf)
    heights[:, i] = -np.inf
    expected = special.ndtr(-np.maximum(maxima(heights, ladder), ladder.edges)).sum(axis=0)
    above, under = marks[:, :0:-1].cumsum(axis=1)[:, ::-1]
    found = above + under * special.ndtr(-ladder.edges)
    assert found == pytest.approx(
        expected * (np.arange(9) >= ladder.firsts[i]), rel=1e-4, abs=1e-12
    )


def test_neighbours_have_the_covariance_that_they_claim():
    rng = np.random.default_rng(0)
    points, kernel = rng.random((2500, 2)), partial(matern, 0.08)
    field = gx.GaussianField(kernel, gx.Points(points))
    accuracy = Accuracy(4, 0.0025, 1e10)
    source = event_of(field, 4, "greater").problem(accuracy=accuracy).source
    assert source.name == "neighbours"
    table, rows = source.columns(np.arange(20), np.float32)
    error = np.abs(table[rows] - kernel(points[:20], points)).max()
    assert error < 3 * source.largest_error(accuracy) < 0.1
    draws = source.draw(Block(0, 0, 1, 0, 2048), np.float32)
    assert np.abs(draws[:, :20].T @ draws / 2048 - table[rows]).max() < 6 * (2 / 2048) ** 0.5


@pytest.mark.parametrize("seed", range(3))
def test_a_few_points_that_are_far_too_variable_are_found_and_counted(seed):
    """On a line, 48 parents are too few. A sample of the columns would seldom show it."""
    points = 2000 * np.random.default_rng(seed).beta(2, 2, (2000, 1))

    def between(rows, columns):
        return squared_exponential(2, points[rows], points[columns])

    source = Neighbours(between, survey(between, points, np.ones(2000, bool)), 48)
    variances = source._covariances(np.arange(2000), np.float32).diagonal()
    extra = (special.ndtr(-5 / np.sqrt(variances)) - special.ndtr(-5)).sum()
    assert source.distortion == pytest.approx(variances.max() - 1, rel=1e-3)
    assert source.bias(Accuracy(5)) > 2 * extra > 1e-4


def test_grids_cut_from_one_torus_are_draws_and_depend_only_on_their_address():
    field = gx.GaussianField(gx.kernels.Exponential(4), gx.Grid((70, 65)))
    source = event_of(field, 4, "greater").problem().source
    assert source.windows > 1

    def tiles(*address):
        return source.tiles(Block(0, *address), np.float64, True)

    assert np.array_equal(tiles(3, 1, 0, 256)[5:], tiles(3, 1, 80, 176))
    later = tiles(0, 100, 112, 16)[:, [0, 1, 65, 2000]].transpose(1, 0, 2).reshape(4, -1)
    points = field.domain.points[[0, 1, 65, 2000]]
    assert np.abs(np.cov(later) - field.kernel(points)).max() < 5 * (2 / 1600) ** 0.5


def test_a_posterior_is_pruned_before_its_covariances_are_computed():
    rng, entries = np.random.default_rng(0), []
    kernel, mean = kriged(partial(matern, 40), 100 * rng.random((60, 2)), rng)

    def counted(s, t):
        entries.append(len(s) * len(t))
        return kernel(s, t)

    field = gx.GaussianField(counted, gx.Grid((100, 100)), mean)
    p = gx.exceedance(field, mean(field.domain.points).max() + 0.8, rng=0)
    assert p.diagnostics.points < 3000 and sum(entries) < 1e7


@pytest.mark.parametrize("name", shortcut_families.COMPARED)
def test_random_models_beside_exact_draws(name):
    verdict = questions.compare(shortcut_families.COMPARED[name], 0)
    assert verdict.converged and not verdict.outside


@pytest.mark.parametrize("seed", range(2))
def test_random_curves_in_one_pass(seed):
    verdict = questions.judge(shortcut_families.one_pass, seed, [questions.tail_curve])
    assert verdict.converged and not verdict.outside


def test_step_down_in_one_pass():
    """The truth is a quadrature over the one factor, for each number of points that is left."""
    z = np.sort(np.random.default_rng(0).uniform(0.1, 5, 30))
    p = gx.adjusted_pvalues(
        equal(30, 0.4).model(), z, alternative="two-sided", step_down=True, rng=0
    )
    raw = np.exp([equal(k + 1, 0.4).log_w(level, "two-sided") for k, level in enumerate(z)])
    low, high = p.confidence_interval(0.9999)
    truth = np.maximum.accumulate(raw[::-1])[::-1]
    assert p.diagnostics.route == "levels" and np.all(
        (low - 1e-6 <= truth) & (truth <= high + 1e-6)
    )


@pytest.mark.parametrize(("rows", "size"), [(7, 300), (40, 4000)])
def test_step_down_of_data_beside_plain_rotations(rows, size):
    rng = np.random.default_rng(rows)
    data = ndimage.gaussian_filter1d(rng.normal(size=(rows, size)), 2)
    data += 3 * data.std() / rows**0.5 * np.sin(np.linspace(0, 3, size))
    fit = gx.LinearModel(data)
    p = gx.adjusted_pvalues(fit, alternative="two-sided", step_down=True, rtol=0.02, rng=0)
    order, count = np.argsort(np.abs(fit.statistics)), 10_000
    vectors = (data / np.linalg.norm(data, axis=0))[:, order]
    cosines = np.abs(stats.uniform_direction(rows).rvs(count, rng) @ vectors)
    raw = (np.maximum.accumulate(cosines, axis=1) > np.abs(vectors.sum(axis=0)) / rows**0.5).mean(
        axis=0
    )
    truth = np.maximum.accumulate(raw[::-1])[::-1]
    reach = 4.5 * np.sqrt(p.value * (1 - p.value) / count + p.standard_error**2) + 3 / count
    assert np.all(np.abs(p.value[order] - truth) < reach[order] + 0.005 * (truth > 0.98))
