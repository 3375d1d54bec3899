"""The forms in which a user could hand one composite model to gaussex.

Each form lists the points in an order of its own, so each function returns the model together with
the group of each of its points.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, stats
from sklearn.gaussian_process import kernels as learned

import gaussex as gx
from crosschecks import references
from crosschecks.composite import gap_between_parts, log_uniform


class Form(NamedTuple):
    model: object
    groups: np.ndarray  # the number of each point's group
    name: str


def _group_numbers(composite):
    return composite.for_each_point(np.arange(len(composite.groups)))


def _constant_if_possible(values):
    """Return one number if all the values are the same, as a user would."""
    return float(values[0]) if np.ptp(values) == 0 else values


def as_vector(composite, rng):
    """Return a shuffled matrix, a factor of it, or a simulator of it."""
    order = rng.permutation(composite.size)
    sd = composite.sd[order]
    mean = composite.mean[order]
    cov = composite.correlation()[np.ix_(order, order)] * np.outer(sd, sd)
    name = rng.choice(["matrix", "factor", "simulator"], p=[0.6, 0.25, 0.15])
    if name == "matrix":
        gaussian = gx.GaussianVector(cov, mean)
    else:
        blocks = [
            np.kron(np.eye(group.copies), references.square_root(group.part.correlation()))
            for group in composite.groups
        ]
        factor = sd[:, None] * linalg.block_diag(*blocks)[order]
        gaussian = gx.GaussianVector.from_factor(factor, mean)
    if name == "simulator":

        def draw(generator, n):
            return generator.standard_normal((n, factor.shape[1])) @ factor.T

        gaussian = gx.GaussianVector.from_simulator(draw, cov.__getitem__, sd**2, mean)
    return Form(composite.statistic.model_on(gaussian), _group_numbers(composite)[order], name)


def _random_kernel(smoothness, length, rng, allow_callable):
    """Return a Matérn kernel as gaussex's, as scikit-learn's or as a bare function, and which."""
    name = rng.choice(["own kernel", "own kernel", "scikit-learn", "callable"])
    own = gx.kernels.Matern(smoothness, length)
    if name == "scikit-learn":
        return learned.Matern(length, nu=smoothness), name
    if name == "callable" and allow_callable:
        return (lambda s, t: own(s, t)), name
    return own, "own kernel"


def _laid_out(composite, rng):
    """Return coordinates, in length scales, with each group's copies on a lattice of its own."""
    gap = gap_between_parts(composite)
    dimension = composite.groups[0].part.points.shape[1]
    start = np.zeros(dimension)
    coordinates = []
    for group in composite.groups:
        side = int(np.ceil(group.copies ** (1 / dimension) - 1e-9))
        cells = np.column_stack(np.unravel_index(np.arange(group.copies), (side,) * dimension))
        pitch = np.ptp(group.part.points, axis=0) + gap * rng.uniform(1, 2)
        corners = start + cells * pitch
        coordinates.append((corners[:, None] + group.part.points).reshape(-1, dimension))
        start[0] = coordinates[-1][:, 0].max() + gap
    return np.vstack(coordinates)


def as_points(composite, rng, allow_callable=True):
    """Return a kernel on scattered points, which are rotated, rescaled and perhaps shuffled."""
    coordinates = _laid_out(composite, rng)
    if coordinates.shape[1] > 1 and rng.random() < 0.5:
        coordinates = coordinates @ stats.ortho_group.rvs(coordinates.shape[1], random_state=rng)
    length = log_uniform(rng, 1e-3, 1e3)
    order = rng.permutation(composite.size) if rng.random() < 0.5 else np.arange(composite.size)
    smoothness = composite.groups[0].part.smoothness
    kernel, name = _random_kernel(smoothness, length, rng, allow_callable)
    mean = _constant_if_possible(composite.mean[order])
    sd = _constant_if_possible(composite.sd[order])
    field = gx.GaussianField(kernel, gx.Points(length * coordinates[order]), mean, sd)
    return Form(
        composite.statistic.model_on(field), _group_numbers(composite)[order], f"points, {name}"
    )


def as_grid(composite, rng):
    """Return a kernel on a masked grid: one long row, or rows that are far apart in an image."""
    first = composite.groups[0].part
    gap = int(np.ceil(gap_between_parts(composite) / first.spacing))
    runs = [
        (number, group.part.size)
        for number, group in enumerate(composite.groups)
        for _ in range(group.copies)
    ]
    if rng.random() < 0.5:
        runs = [runs[k] for k in rng.permutation(len(runs))]
    total = composite.size + gap * len(runs)
    width = total if rng.random() < 0.5 else max(total // 30, *(size for _, size in runs))
    # The runs are set like the words of a page, with -1 in the cells that are left out.
    rows = [np.full(width, -1, np.int8)]
    place = 0
    for number, size in runs:
        if place + size > width:
            rows.append(np.full(width, -1, np.int8))
            place = 0
        rows[-1][place : place + size] = number
        place += size + gap
    cells = np.array(rows)
    spacing = np.array([gap_between_parts(composite), first.spacing])
    if len(rows) == 1:
        cells = cells[0]
        spacing = spacing[1:]
    elif rng.random() < 0.5:
        cells = cells.T
        spacing = spacing[::-1]
    groups = cells[cells >= 0].astype(int)
    kernel, name = _random_kernel(first.smoothness, 1.0, rng, allow_callable=False)
    mean = _constant_if_possible(np.array([group.mean for group in composite.groups])[groups])
    sd = _constant_if_possible(np.array([group.sd for group in composite.groups])[groups])
    field = gx.GaussianField(kernel, gx.Grid(mask=cells >= 0, spacing=spacing), mean, sd)
    return Form(composite.statistic.model_on(field), groups, f"grid, {name}")
