"""Small jobs that between them call every compiled loop, with every type that it is given.

To cover a new loop, add a call that reaches it to one of the functions below.
"""

import warnings
from typing import Any

import numpy as np
from scipy import ndimage

import gaussex as gx
from gaussex.core.cache import remove_outdated_shipped_loops, writable_folder
from gaussex.inputs.types import Array

# Loops work in float32 at a loose tolerance, and in float64 at a tight one.
_TOLERANCES = (0.05, 1e-6)

# The answers are thrown away, so a job only needs enough draws to get past its pilot.
_MOST_DRAWS = 2048
_SHARED_OPTIONS: dict[str, Any] = {"max_n": _MOST_DRAWS, "rng": 0, "workers": 1, "progress": False}


def precompile() -> None:
    """Compile every loop now and save it, so that no later call has to wait for the compiler.

    Run this once when you build a container image, or before you start many jobs on a cluster. It
    takes about a minute, or a few seconds if the loops have been compiled already.

    Raises
    ------
    PermissionError
        If there is no folder in which the loops can be saved.

    See Also
    --------
    gaussex.loops.log_within : A loop that your own Numba code can call.

    Notes
    -----
    The loops are saved in the first writable folder among ``NUMBA_CACHE_DIR``, the package's own
    folder and the user's cache folder. They are later read from there even if it is read-only.

    They serve only the same versions of gaussex, Numba and Python, on the same kind of processor.
    Loops for several kinds can share one folder, so run this once on each kind.

    The loops in ``gaussex.loops`` are compiled for writable, contiguous arrays of float64.
    They compile again on first use with other arrays, as does `Sampler.draw` with an ``out`` that
    is not contiguous.

    Examples
    --------
    >>> gx.precompile()
    """
    if writable_folder() is None:
        raise PermissionError(
            "gaussex has no folder in which to save its loops; set NUMBA_CACHE_DIR to one that "
            "is writable"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The jobs stop long before they are accurate.
        for rtol in _TOLERANCES:
            options = _SHARED_OPTIONS | {"rtol": rtol}
            _run_vectors(options)
            _run_fields(options)
            _run_fits(options)
        _run_samplers()
        _run_small_vectors()
        _run_rectangles()
        _run_public_loops()


def _equicorrelated(size: int) -> Array:
    """Return a correlation matrix with 0.5 off its diagonal."""
    return 0.5 + 0.5 * np.eye(size)


def _run_vectors(options: dict[str, Any]) -> None:
    """Reach sequential conditioning, the line estimator, the reverse hazard and Algorithm 5.3."""
    gx.exceedance(_equicorrelated(5), 3, **options)
    gx.exceedance(_equicorrelated(100), 3, **options)
    gx.tail_curve(np.eye(100), np.linspace(3, 5, 10), **options)
    gx.expectation(_equicorrelated(5), 3, "overshoot", method=gx.methods.Finite(), **options)


def _run_fields(options: dict[str, Any]) -> None:
    """Reach patches, windows, tilted clusters, the Vecchia factor and resampled paths."""
    grid = gx.GaussianField(gx.kernels.Matern(2.5, 0.5), gx.Grid(5000, 0.2))
    gx.exceedance(grid, 5, **options)
    gx.expectation(grid, 5, "overshoot", **options)
    gx.cluster_threshold(grid, 3, 1e-4, **options)

    points = gx.Points(np.random.default_rng(0).random((3000, 2)))
    scattered = gx.GaussianField(gx.kernels.Matern(1.5, 0.02), points)
    gx.exceedance(scattered, 5, **options)

    rough = gx.GaussianField(gx.kernels.Exponential(0.5), gx.Grid(1000, 0.2))
    gx.probability_within(rough, -1, 1, **options)


def _run_fits(options: dict[str, Any]) -> None:
    """Reach caps, peaks, and the maxima and clusters of null maps and of their sums."""
    rng = np.random.default_rng(0)
    curves = gx.LinearModel(rng.standard_normal((12, 100)).cumsum(axis=1) + np.arange(100) / 4)
    gx.exceedance(curves, 4, **options)
    gx.adjusted_pvalues(curves, alternative="two-sided", step_down=True, **options)
    gx.cluster_test(curves, 1, **options)
    gx.tfce_pvalues(curves, **options)

    noise = rng.standard_normal((30, 100, 100))
    images = gx.LinearModel(ndimage.gaussian_filter(noise, 1.5, axes=(1, 2)))
    gx.exceedance(images, 3, **options)
    gx.cluster_test(images, 3, **options)


def _run_samplers() -> None:
    """Reach each pair of a path's type and the type in which it is returned."""
    size = 1000  # A sampler uses float32 only for a large model.
    for rtol in _TOLERANCES:
        sampler = gx.Sampler(_equicorrelated(size), 3, rtol=rtol)
        for dtype in (np.float32, np.float64):
            sampler.draw(1, rng=0, out=np.empty((1, size), dtype))


def _run_small_vectors() -> None:
    """Reach the quadrature and the loop that serve a few points, which `max_n` would rule out."""
    for size in (3, 5):
        gx.exceedance(_equicorrelated(size), 3, rng=0)
        gx.threshold(_equicorrelated(size), 0.05, rng=0)
    gx.probability_within(_equicorrelated(5), 900, rng=0)  # So far out, it works in float64.


def _run_rectangles() -> None:
    """Reach the loops over stacks of rectangles, and those of their gradients."""
    cov = _equicorrelated(5)
    # So far out, the loop tries float32 and then falls back on float64.
    far = np.full(5, -300.0)
    gx.multivariate_normal_logcdf(far, cov=cov, releps=1e-6, maxpts=1000, rng=0, workers=1)
    gx.multivariate_normal_logcdf_grad(np.ones(5), np.zeros(5), cov, workers=1)
    gx.multivariate_normal_logcdf_grad(np.ones(2), np.zeros(2), cov[:2, :2], workers=1)
    gx.multivariate_normal_logcdf_grad(np.zeros(5), None, 0.999 + 0.001 * np.eye(5), workers=1)
    gx.multivariate_normal_logccdf_grad(np.ones(5), None, cov, n=128, workers=1)


def _run_public_loops() -> None:
    """Call the loops that users may call themselves."""
    path = np.zeros(3)
    levels = np.ones(3)
    gx.loops.tilt(path, np.ones(3), 0, 2.0)
    gx.loops.count(path, levels)
    gx.loops.count(path, levels, -1)
    gx.loops.ratio(np.ones(3, np.int64), 1.0, np.empty(3))
    gx.loops.log_within(-levels, levels, np.eye(3), np.full((64, 3), 0.5))
    gx.loops.log_exceedance(levels, np.eye(3), np.full((64, 3), 0.5))


if __name__ == "__main__":  # The build runs this.
    remove_outdated_shipped_loops()
    precompile()
