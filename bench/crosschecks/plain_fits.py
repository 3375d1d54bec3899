"""Linear-model tests written once more, in dense float64 NumPy and with no shortcut.

A null map is made by resampling the data and fitting the whole model again.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

SIGNS = {"greater": (1,), "less": (-1,), "two-sided": (1, -1)}
# The data here are exact to float64, so two statistics that are this close are equal.
TIE = 1e-9
ALONG_ROWS = [[0, 0, 0], [1, 1, 1], [0, 0, 0]]
ENTRIES_AT_ONCE = 2**20


class Study(NamedTuple):
    """Data of shape (n, M, components), and a design whose first `tested` columns are tested."""

    data: np.ndarray
    design: np.ndarray
    tested: int

    @property
    def signed(self):
        """Return whether the statistic is t, and not F or Hotelling's T²."""
        return self.tested == 1 and self.data.shape[2] == 1

    @property
    def null_residuals(self):
        """Return the residuals of the model without the tested columns."""
        nuisance = self.design[:, self.tested :]
        hat = nuisance @ np.linalg.pinv(nuisance)
        return self.data - np.tensordot(hat, self.data, 1)


def statistics(study, data):
    """Return t, F or T² of shape (sets, M), for data sets of shape (sets, n, M, components)."""
    sets, n, size, components = data.shape
    flat = data.reshape(sets, n, -1)
    inverse = np.linalg.pinv(study.design)
    estimates = inverse @ flat
    residuals = flat - study.design @ estimates
    effects = estimates[:, : study.tested]
    covariance = (inverse @ inverse.T)[: study.tested, : study.tested]
    df = n - study.design.shape[1]
    if components > 1:
        residuals = residuals.reshape(data.shape)
        effects = effects.reshape(sets, size, components, 1)
        spread = np.einsum("snja,snjb->sjab", residuals, residuals) / df
        return (effects * np.linalg.solve(spread, effects)).sum(axis=(2, 3)) / covariance[0, 0]
    variances = np.maximum(np.einsum("snj,snj->sj", residuals, residuals) / df, 1e-300)
    if study.tested == 1:
        return effects[:, 0] / np.sqrt(covariance[0, 0] * variances)
    squares = (effects * (np.linalg.inv(covariance) @ effects)).sum(axis=1)
    return squares / study.tested / variances


def observed(study):
    """Return the statistic of the data as they are."""
    return statistics(study, study.data[None])[0]


def null_maps(study, moves):
    """Return one map for each matrix in `moves`, which acts on the null model's residuals."""
    residuals = study.null_residuals
    step = max(ENTRIES_AT_ONCE // residuals.size, 1)
    maps = []
    for first in range(0, len(moves), step):
        moved = np.tensordot(moves[first : first + step], residuals, 1)
        maps.append(statistics(study, moved))
    return np.concatenate(maps)


def all_flips(blocks):
    """Return a matrix for every way to change the signs of whole blocks."""
    signs = np.array(list(itertools.product((1.0, -1.0), repeat=blocks.max() + 1)))
    return signs[:, blocks, None] * np.eye(len(blocks))


def all_permutations(blocks):
    """Return a matrix for every order of the rows that keeps each in its block."""
    orders = np.array(list(itertools.permutations(range(len(blocks)))))
    kept = (blocks[orders] == blocks).all(axis=1)
    return np.eye(len(blocks))[orders[kept]]


def random_moves(study, resampling, count, rng):
    """Return random sign flips, permutations, or rotations of the null model's residual space."""
    n = len(study.design)
    if resampling == "sign-flip":
        return rng.choice([-1.0, 1.0], (count, n, 1)) * np.eye(n)
    if resampling == "permutation":
        return np.eye(n)[rng.random((count, n)).argsort(axis=1)]
    nuisance = study.design[:, study.tested :]
    basis = linalg.null_space(nuisance.T) if nuisance.size else np.eye(n)
    dimension = basis.shape[1]
    frames, triangles = np.linalg.qr(rng.standard_normal((count, dimension, dimension)))
    rotations = frames * np.sign(np.diagonal(triangles, axis1=1, axis2=2))[:, None]
    return basis @ rotations @ basis.T


def random_t_maps(study, resampling, count, rng):
    """Yield batches of t maps of a large study that has one sample, or two groups.

    No move changes such a study's sum of squares, so t follows from one product.
    """
    residuals = study.null_residuals[:, :, 0]
    residuals = residuals / np.linalg.norm(residuals, axis=0)
    n, size = residuals.shape
    centred = study.design.shape[1] > 1
    column = study.design[:, 0] - (study.design[:, 0].mean() if centred else 0)
    batch = max(ENTRIES_AT_ONCE // size, 1)
    for _ in range(math.ceil(count / batch)):
        if resampling == "sign-flip":
            columns = rng.choice([-1.0, 1.0], (batch, n)) * column
        elif resampling == "permutation":
            columns = rng.permuted(np.tile(column, (batch, 1)), axis=1)
        else:
            columns = rng.standard_normal((batch, n))
            columns -= columns.mean(axis=1, keepdims=True) if centred else 0
        cosines = columns / np.linalg.norm(columns, axis=1, keepdims=True) @ residuals
        yield cosines * np.sqrt((n - study.design.shape[1]) / (1 - cosines**2))


def _generalised_hat(nuisance, covariance):
    weighted = np.linalg.solve(covariance, nuisance).T
    return nuisance @ np.linalg.solve(weighted @ nuisance, weighted)


def _row_covariance(study, blocks, groups):
    """Return the covariance by which sign flips weigh the rows, from four weighted fits."""
    data = study.data.transpose(0, 2, 1).reshape(len(study.data), -1)
    identity = np.eye(len(data))
    same_block = blocks[:, None] == blocks
    block_mean = same_block / same_block.sum(axis=1, keepdims=True)
    same_group = groups[:, None] == groups
    parts = [study.design * (blocks == block)[:, None] for block in range(blocks.max() + 1)]
    onto_axes = sum(part @ np.linalg.pinv(part) for part in parts)
    ranks = same_block @ onto_axes.diagonal()
    covariance = identity
    for _ in range(4):
        hat = _generalised_hat(study.design[:, study.tested :], covariance)
        left_out = np.linalg.solve(1.001 * identity - hat * same_block, data - hat @ data)
        residuals = onto_axes @ left_out
        squares = same_block @ residuals**2 / ranks[:, None]
        scales = block_mean.diagonal() @ squares / (blocks.max() + 1)
        squares /= scales
        shapes = same_block * ((residuals / scales) @ residuals.T) / squares.sum(axis=1)
        own = np.sqrt((squares**2).mean(axis=1)) * (0.8 * shapes + 0.2 * identity)
        of_group = same_group @ squares / same_group.sum(axis=1, keepdims=True)
        pooled = block_mean @ np.sqrt((of_group**2).mean(axis=1))
        covariance = (own + np.diag(pooled)) / 2 + 0.05 * identity
    return covariance


def weighted_flip_maps(study, blocks, groups, welch=False):
    """Return the map of every flip of whole blocks, of the residuals of a weighted null fit.

    Each flip's effects are scaled to the covariance of the observed ones. `groups` are those that
    the contrast compares, and with `welch` each has its own variance in a t statistic.
    """
    covariance = _row_covariance(study, blocks, groups)
    hat = _generalised_hat(study.design[:, study.tested :], covariance)
    to_residuals = np.eye(len(blocks)) - hat
    misfit = np.eye(len(blocks)) - study.design @ np.linalg.pinv(study.design)
    tested = np.linalg.pinv(study.design)[: study.tested].T
    tested = tested @ np.linalg.inv(linalg.sqrtm(tested.T @ tested))
    root = linalg.sqrtm(tested.T @ covariance @ tested)
    maps = []
    for flip in all_flips(blocks):
        columns = (flip @ to_residuals).T @ tested
        values, vectors = np.linalg.eigh(columns.T @ covariance @ columns)
        vectors = vectors[:, values > TIE]
        columns = columns @ (vectors / np.sqrt(values[values > TIE])) @ vectors.T @ root
        effects = np.tensordot(columns.T, study.data, 1)
        residuals = np.tensordot(misfit @ flip @ to_residuals, study.data, 1)
        if welch:
            same = groups[:, None] == groups
            own = same @ residuals[:, :, 0] ** 2 / (same @ misfit.diagonal())[:, None]
            maps.append(effects[0, :, 0] / np.sqrt(tested[:, 0] ** 2 @ own))
            continue
        spread = np.einsum("nja,njb->jab", residuals, residuals) / np.trace(misfit)
        if study.signed:
            maps.append(effects[0, :, 0] / np.sqrt(spread[:, 0, 0]))
        else:
            squares = np.einsum("qja,jab,qjb->j", effects, np.linalg.inv(spread), effects)
            maps.append(squares / study.tested)
    return np.array(maps)


def extremeness(maps, alternative):
    """Return the statistics on a scale on which larger is more extreme."""
    return np.max([sign * maps for sign in SIGNS[alternative]], axis=0)


def reaches(values, level):
    """Return whether each value is at least the level, with ties counted."""
    return values >= level - TIE * max(abs(level), 1)


def largest_clusters(maps, forming, alternative, measure):
    """Return the largest size or mass of a run of points beyond the forming level, in each map."""
    largest = np.zeros(len(maps))
    for sign in SIGNS[alternative]:
        labels = ndimage.label(sign * maps > forming + TIE, ALONG_ROWS)[0]
        rows, points = np.nonzero(labels)
        weights = np.abs(maps[rows, points]) if measure == "mass" else None
        measures = np.bincount(labels[rows, points], weights)
        np.maximum.at(largest, rows, measures[labels[rows, points]])
    return largest


def enhanced(maps, alternative):
    """Return the threshold-free cluster enhancement of each map, with the usual powers.

    Between two of a map's own heights its clusters do not change, so the integral is a sum.
    """
    total = np.zeros(maps.shape)
    heights = np.sort(np.abs(maps), axis=1)
    heights = np.pad(heights, [(0, 0), (1, 0)])
    for low, high in itertools.pairwise(heights.T):
        for sign in SIGNS[alternative]:
            labels = ndimage.label(sign * maps > low[:, None], ALONG_ROWS)[0]
            sizes = np.where(labels > 0, np.bincount(labels.ravel())[labels], 0)
            total += np.sqrt(sizes) * ((high**3 - low**3) / 3)[:, None]
    return total


def step_down(null, own):
    """Return Westfall and Young's p-values, from null maps on the scale of `extremeness`."""
    raw = np.empty(len(own))
    for point, level in enumerate(own):
        no_larger = own <= level + TIE * max(abs(level), 1)
        raw[point] = reaches(null[:, no_larger].max(axis=1), level).mean()
    return np.array([raw[reaches(own, level)].max() for level in own])
