"""Bad input gets an error that names the argument and the cause."""

import cases
import gstools
import numpy as np
import pandas as pd
import pytest

import gaussex as gx

k, EYE, LINE, nan = gx.kernels, np.eye(3), gx.Box(0, 1), np.nan
SE, FIELD = k.SquaredExponential(1), cases.model("COSINE")
NAMED = pd.DataFrame(EYE, list("abc"), list("abc"))

BAD = [
    ("cov contains NaN", lambda: gx.GaussianVector([[1, nan], [nan, 1]])),
    ("cov contains an infinite", lambda: gx.GaussianVector([[np.inf]])),
    ("cov must be a square", lambda: gx.GaussianVector(np.ones((2, 3)))),
    ("cov must be a square", lambda: gx.GaussianVector([1, 2])),
    ("cov is empty", lambda: gx.GaussianVector(np.ones((0, 0)))),
    ("cov is not symmetric", lambda: gx.GaussianVector([[1, 0.9], [0, 1]])),
    ("cov is not positive semidefinite", lambda: gx.GaussianVector([[1, 2], [2, 1]])),
    ("cov is not positive semidefinite", lambda: gx.GaussianVector([[0, 1], [1, 1]])),
    ("cov has the negative variance", lambda: gx.GaussianVector(-EYE)),
    ("cov must be a real", lambda: gx.GaussianVector(1j * EYE)),
    ("cov must be a real", lambda: gx.GaussianVector([[1, 0], [0]])),
    ("cov has masked", lambda: gx.GaussianVector(np.ma.masked_equal(EYE, 0))),
    ("GB", lambda: gx.GaussianVector(np.broadcast_to(1.0, (10**6, 10**6)))),
    ("GB", lambda: gx.GaussianField(k.Exponential(1), gx.Points(np.arange(10**6)))),
    ("GB", lambda: gx.Grid((10**4,) * 3)),
    ("GB", lambda: gx.sample(EYE, 3, 10**12)),
    ("GB", lambda: gx.methods.Holder(n_points=10**6)),
    ("mean must be a number, or have one value", lambda: gx.GaussianVector(EYE, [1, 2])),
    ("labels of mean do not match", lambda: gx.GaussianVector(NAMED, pd.Series(0, list("abd")))),
    ("labels of cov's columns", lambda: gx.GaussianVector(NAMED.rename(columns={"a": "z"}))),
    ("level has labels", lambda: gx.exceedance(EYE, pd.Series(3, list("abc")))),
    ("x must have at least two rows", lambda: gx.GaussianVector.from_samples([[1, 2]])),
    ("a must be a matrix", lambda: gx.GaussianVector.from_factor([1, 2])),
    ("draw must be callable", lambda: gx.GaussianVector.from_simulator(1, 2, 3)),
    (
        "draw.* must have shape",
        lambda: gx.GaussianVector.from_simulator(lambda r, n: EYE, EYE.__getitem__, 1),
    ),
    ("model must be", lambda: gx.exceedance(SE, 3)),
    ("level contains NaN", lambda: gx.exceedance(EYE, nan)),
    ("level must be", lambda: gx.exceedance(FIELD, nan)),
    ("level must be a real", lambda: gx.exceedance(EYE, "3")),
    ("level must be a number or a callable", lambda: gx.exceedance(FIELD, [1, 2])),
    ("level must map", lambda: gx.exceedance(FIELD, lambda t: t)),
    ("alternative must", lambda: gx.exceedance(EYE, 3, alternative="both")),
    ("rtol must", lambda: gx.exceedance(EYE, 3, rtol=0)),
    ("confidence must", lambda: gx.exceedance(EYE, 3, confidence=95)),
    ("n must", lambda: gx.exceedance(EYE, 3, n=2.5)),
    ("exceeds max_n", lambda: gx.exceedance(EYE, 3, n=100, max_n=10)),
    ("rng must", lambda: gx.exceedance(EYE, 3, rng=-1)),
    ("workers must", lambda: gx.exceedance(EYE, 3, workers=0)),
    ("workers must", lambda: gx.exceedance(EYE, 3, workers="all")),
    ("progress must", lambda: gx.exceedance(EYE, 3, progress="yes")),
    ("method must be one of", lambda: gx.exceedance(EYE, 3, method="genz")),
    ("'finite' needs.*'homogeneous'", lambda: gx.exceedance(FIELD, 3, method="finite")),
    ("'holder' needs.*'finite'", lambda: gx.exceedance(EYE, 3, method="holder")),
    ("'homogeneous' needs.*'finite'", lambda: gx.exceedance(EYE, 3, method="homogeneous")),
    ("undershoot must", lambda: gx.methods.Homogeneous(undershoot=-1)),
    ("lattice must", lambda: gx.methods.Homogeneous(lattice=1)),
    (
        "lattice must be one number",
        lambda: gx.exceedance(FIELD, 3, method=gx.methods.Homogeneous((3, 3))),
    ),
    ("functional must be", lambda: gx.expectation(EYE, 3, "area")),
    ("functional must map", lambda: gx.expectation(EYE, 3, lambda v, t: v.mean(axis=0))),
    ("functional contains NaN", lambda: gx.expectation(EYE, 3, lambda v, t: v * nan)),
    ("several lattices", lambda: gx.expectation(FIELD, 3, lambda v, t: v)),
    ("level cannot be exceeded", lambda: gx.expectation(EYE, np.inf, "overshoot")),
    ("level cannot be exceeded", lambda: gx.sample(FIELD, np.inf, 1)),
    ("level is infinite", lambda: gx.expectation(EYE, -np.inf, "overshoot")),
    ("none of .* draws exceeded", lambda: gx.expectation(EYE, 9, "overshoot", method="crude")),
    ("df must exceed 2", lambda: gx.expectation(gx.MultivariateT(EYE, 2), 3, "overshoot")),
    ("size must", lambda: gx.sample(EYE, 3, -1)),
    ("out must be writable and have shape", lambda: gx.Sampler(EYE, 3).draw(2, out=EYE)),
    ("out must be a NumPy array", lambda: gx.Sampler(EYE, 3).draw(3, out=EYE.astype(int))),
    ("alpha must", lambda: gx.threshold(EYE, 1)),
    ("alpha is too small", lambda: gx.threshold(gx.MultivariateT(EYE, 0.5), 1e-300)),
    ("confidence_level must", lambda: gx.simultaneous_band(EYE, 95)),
    ("has no band", lambda: gx.simultaneous_band(gx.ChiSquaredField(EYE, 2))),
    ("levels is empty", lambda: gx.tail_curve(EYE, [])),
    ("statistics contains NaN", lambda: gx.adjusted_pvalues(EYE, [1, nan], alternative="less")),
    ("df must", lambda: gx.MultivariateT(EYE, 0)),
    ("df must be a whole", lambda: gx.TField(EYE, 2.5)),
    ("df=1 is too few", lambda: gx.exceedance(gx.TField(FIELD, 1), 3)),
    ("model must be Gaussian", lambda: gx.TField(gx.TField(EYE, 2), 2)),
    ("zero variance", lambda: gx.ChiSquaredField(np.diag([1, 0]), 2)),
    ("kernel must be one of", lambda: gx.GaussianField(EYE, LINE)),
    ("kernel must be an instance", lambda: gx.GaussianField(k.Cosine, LINE)),
    ("kernel must map", lambda: gx.GaussianField(lambda s, t: s * 0 + 1, LINE)),
    ("kernel contains NaN", lambda: gx.GaussianField(lambda s, t: s @ t.T * nan, LINE)),
    (
        "kernel is not positive",
        lambda: gx.exceedance(gx.GaussianField(lambda s, t: 1 - 9 * (s - t.T) ** 2, LINE), 3),
    ),
    ("GSTools model with dim=3", lambda: gx.GaussianField(gstools.Gaussian(dim=3), LINE)),
    ("length_scale has 2 entries", lambda: gx.GaussianField(k.Exponential([1, 2]), LINE)),
    (r"within \[0, 1\]", lambda: gx.GaussianField(k.BrownianBridge(), gx.Box(0, 2))),
    ("domain must be", lambda: gx.GaussianField(SE, [0, 1])),
    ("sd must not be negative", lambda: gx.GaussianField(SE, LINE, sd=-1)),
    ("mean contains NaN", lambda: gx.GaussianField(SE, LINE, mean=lambda t: t[:, 0] * nan)),
    ("length_scale must be positive", lambda: k.Matern(1.5, 0)),
    ("power must", lambda: k.PoweredExponential(3, 1)),
    ("hurst must", lambda: k.Brownian(0)),
    ("frequency_hz must", lambda: k.Spectrum([2, 1], [1, 1])),
    ("density must", lambda: k.Spectrum([1, 2], [1, -1])),
    ("Box is empty", lambda: gx.Box(1, 0)),
    ("lower must be", lambda: gx.Box([0] * 4, [1] * 4)),
    ("radius must", lambda: gx.Ball(0, -1)),
    ("coordinates is empty", lambda: gx.Points([])),
    ("mask is empty", lambda: gx.Grid(mask=np.zeros(4, bool))),
    ("mask must hold", lambda: gx.Grid(mask=[0, 0.5])),
    ("mask has shape", lambda: gx.Grid(3, mask=[True])),
    ("spacing must", lambda: gx.Grid((2, 2), spacing=[1, 0])),
    ("x must end in", lambda: gx.multivariate_normal_ccdf([1, 2], cov=EYE)),
    ("finitely many points", lambda: gx.theory.union_bound(FIELD, 3)),
]


@pytest.mark.parametrize(("message", "call"), BAD, ids=[message for message, _ in BAD])
def test_bad_input(message, call):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
