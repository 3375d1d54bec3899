"""Models with known answers, shared by the benchmarks and the tests.

Answers with an error of 1e-9 come from closed forms or one-dimensional quadrature. The smooth
fields' come from the Euler characteristic. The rest are simulations made without this package.
"""

from typing import NamedTuple

import numpy as np

import gaussex as gx


def equicorrelated(size, correlation):
    return correlation + (1 - correlation) * np.eye(size)


def autoregressive(size, correlation):
    return correlation ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


def on_square(side, function, slope=0.0):
    """The covariance and mean of an isotropic field on a lattice of the unit square."""
    points = np.indices((side, side)).reshape(2, -1).T / (side - 1)
    return function(np.linalg.norm(points[:, None] - points, axis=2)), slope * points.sum(axis=1)


MATRICES = {
    "E4": lambda: (equicorrelated(4, 0.5), 0),
    "E10": lambda: (equicorrelated(10, 0.5), 0),
    "E30": lambda: (equicorrelated(30, 0.5), 0),
    "E100": lambda: (equicorrelated(100, 0.5), 0),
    "E1000": lambda: (equicorrelated(1000, 0.9), 0),
    "AR200": lambda: (autoregressive(200, 0.95), 0),
    "AR200-": lambda: (autoregressive(200, -0.9), 0),
    "AR1200": lambda: (autoregressive(1200, 0.9), 0),
    "SE225": lambda: on_square(15, lambda r: np.exp(-(r**2))),
    "EXP625": lambda: on_square(25, lambda r: np.exp(-r / 4), 0.1),
}


def slope(points):
    return 0.1 * points.sum(axis=1)


def two_motions(s, t):
    return np.minimum.outer(s[:, 0], t[:, 0]) + np.minimum.outer(s[:, 1], t[:, 1])


def inner_product(s, t):
    return s @ t.T


def el_nino():
    from statsmodels.datasets import elnino

    return gx.GaussianVector.from_samples(elnino.load_pandas().data.drop(columns="YEAR"))


k, LINE, SQUARE = gx.kernels, gx.Box(0, 1), gx.Box([0, 0], [1, 1])
CONTINUOUS = {
    "COSINE": (k.Cosine(), gx.Box(0, 0.75)),
    "COSINE1": (k.Cosine(), LINE),
    "BM": (k.Brownian(), LINE),
    "BRIDGE": (k.BrownianBridge(), LINE),
    "OU": (k.Exponential(1), LINE),
    "BM2": (two_motions, SQUARE),
    "SPHERE": (inner_product, gx.Sphere()),
    "PAPER2": (k.PoweredExponential(2, 1), SQUARE),
    "PAPER3": (k.PoweredExponential(2, 1), SQUARE, slope),
    "PAPER4": (k.Exponential(4), SQUARE, slope),
}
LARGE = {
    "CUBE": lambda: (k.SquaredExponential.from_fwhm(3), gx.Grid((60, 60, 60))),
    "AR100k": lambda: (k.Exponential(-1 / np.log(0.95)), gx.Grid(100_000)),
}


def model(name):
    """A new model, so that nothing is left from an earlier call."""
    if name in MATRICES:
        return gx.GaussianVector(*MATRICES[name]())
    if name == "ELNINO":
        return el_nino()
    return gx.GaussianField(*(CONTINUOUS[name] if name in CONTINUOUS else LARGE[name]()))


class Known(NamedTuple):
    name: str
    level: float
    log_w: float
    error: float  # relative
    alternative: str = "greater"

    def __str__(self):
        return f"{self.name} at {'±' * (self.alternative == 'two-sided')}{self.level:g}"


KNOWN = [
    Known("E4", 2.5, -3.842491899, 1e-09),
    Known("E10", 0, -0.0953101798, 1e-09),
    Known("E10", 2.5, -3.12296015, 1e-09),
    Known("E10", 6, -18.43590752, 1e-09),
    Known("E10", 9, -41.3255647, 1e-09),
    Known("E10", 40, -802.3058569, 1e-09),
    Known("E10", 2.5, -2.429837658, 1e-09, "two-sided"),
    Known("E10", 6, -17.74276034, 1e-09, "two-sided"),
    Known("E30", 2.5, -2.393622973, 1e-09),
    Known("E100", 3, -2.874033677, 1e-09),
    Known("E100", 5, -10.54717213, 1e-09),
    Known("E100", 8, -30.40840562, 1e-09),
    Known("E1000", 3, -3.944110392, 1e-09),
    Known("E1000", 5, -11.03798428, 1e-09),
    Known("E1000", 8, -29.47703111, 1e-09),
    Known("AR200", 3, -2.642594928, 1e-09),
    Known("AR200", 5, -10.41667019, 1e-09),
    Known("AR200", 8, -29.95515461, 1e-09),
    Known("AR200", 20, -198.6201598, 1e-09),
    Known("AR200-", 3, -1.8204642, 1e-09),
    Known("AR200-", 5, -9.873221192, 1e-09),
    Known("AR1200", 9, -35.88355956, 1e-09, "two-sided"),
    Known("AR100k", 5, -4.215629059, 1e-09),
    Known("AR100k", 7, -16.2094175, 1e-09),
    Known("SE225", 3, -4.55581, 0.0003),
    Known("SE225", 5, -12.3658, 0.0003),
    Known("SE225", 8, -31.6289, 0.0002),
    Known("EXP625", 3, -4.09456, 0.0005),
    Known("EXP625", 5, -11.3214, 0.0005),
    Known("EXP625", 8, -29.8322, 0.0004),
    Known("CUBE", 4.9, -2.83532, 0.012),
    Known("CUBE", 7, -15.251, 0.001),
    Known("ELNINO", 29, -6.51551, 0.0002),
    Known("ELNINO", 31, -14.6819, 0.0001),
    Known("COSINE", 3, -5.923455749, 1e-09),
    Known("COSINE", 5, -14.12818498, 1e-09),
    Known("COSINE", 10, -51.83965076, 1e-09),
    Known("COSINE1", 3, -5.770579627, 1e-09),
    Known("COSINE1", 5, -13.94360891, 1e-09),
    Known("COSINE1", 10, -51.61615222, 1e-09),
    Known("BM", 1, -1.147874464, 1e-09),
    Known("BM", 3, -5.914579041, 1e-09),
    Known("BM", 8, -34.32028998, 1e-09),
    Known("BRIDGE", 1.358, -2.99519647, 1e-09, "two-sided"),
    Known("BRIDGE", 3, -17.30685282, 1e-09, "two-sided"),
    Known("OU", 3, -4.19962306, 1e-09),
    Known("OU", 5, -11.76924037, 1e-09),
    Known("OU", 8, -30.82394195, 1e-09),
    Known("BM2", 4, -4.674135691, 1e-09),
    Known("BM2", 7, -13.41929059, 1e-09),
    Known("SPHERE", 3, -3.530478851, 1e-09),
    Known("SPHERE", 6, -16.40732867, 1e-09),
    Known("PAPER2", 3, -4.548524581, 0.002),
    Known("PAPER2", 4, -7.948814719, 0.0003),
    Known("PAPER2", 5, -12.34984545, 0.0001),
    Known("PAPER2", 8, -31.5844665, 1e-06),
    Known("PAPER3", 3, -4.249377129, 0.002),
    Known("PAPER3", 4, -7.541698532, 0.0003),
    Known("PAPER3", 5, -11.83233414, 0.0001),
    Known("PAPER3", 8, -30.72512037, 1e-06),
    Known("PAPER4", 3, -3.73388, 0.007),
    Known("PAPER4", 4, -6.70481, 0.008),
    Known("PAPER4", 5, -10.6757, 0.009),
]


def known(name, level, alternative="greater"):
    wanted = name, level, alternative
    return next(row for row in KNOWN if (row.name, row.level, row.alternative) == wanted)
