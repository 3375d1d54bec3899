"""Small jobs that the build runs, so that a user's first call finds its loops compiled."""

import warnings

import numpy as np

import gaussex as gx
from gaussex.core.jit import SHIPPED, is_current


def precompile() -> None:
    SHIPPED.mkdir(exist_ok=True)
    for path in SHIPPED.iterdir():
        if not is_current(path):
            path.unlink()
    warnings.simplefilter("ignore")
    rng, kernel = np.random.default_rng(0), gx.kernels.Matern(2.5, 0.5)
    fit = gx.LinearModel(rng.standard_normal((12, 100)).cumsum(axis=1))
    gx.adjusted_pvalues(fit, alternative="two-sided", step_down=True, rtol=0.05, workers=1)
    square, grid = (
        gx.GaussianField(kernel, d) for d in (gx.Box([0, 0], [1, 1]), gx.Grid(5000, 0.2))
    )
    for model in (fit, square, grid, 0.5 + 0.5 * np.eye(5)):
        gx.threshold(model, 0.05, workers=1)
    gx.cluster_test(fit, 1, n=64, workers=1)
    gx.multivariate_normal_cdf(np.ones(4), cov=0.5 + 0.5 * np.eye(4))
    gx.probability_within(0.5 + 0.5 * np.eye(100), 0, workers=1)
    gx.sample(gx.GaussianField(gx.kernels.Matern(2.5, 0.5), gx.Box([0, 0], [1, 1])), 5, size=1)


if __name__ == "__main__":
    precompile()
