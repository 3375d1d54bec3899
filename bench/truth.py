"""Exact exceedance probabilities by quadrature, for the tests and the coverage benchmark."""

from typing import NamedTuple

import numpy as np
from scipy import integrate, optimize, special, stats

import gaussex as gx


def log_any(log_tails, axis=-1):
    """log(1 - Π(1 - p)) for independent events."""
    with np.errstate(divide="ignore"):
        total = special.logsumexp(log_tails, axis=axis)
        direct = np.log(-np.expm1(np.log1p(-np.exp(np.minimum(log_tails, 0))).sum(axis=axis)))
    return np.where(total < -40, total, direct)


class OneFactor(NamedTuple):
    """X = mean + sd (loading Z + √(1 - loading²) ε): given Z, the points are independent."""

    loading: np.ndarray
    sd: np.ndarray | float = 1.0
    mean: np.ndarray | float = 0.0

    def model(self):
        correlation = np.outer(self.loading, self.loading)
        np.fill_diagonal(correlation, 1)
        sd = self.sd * np.ones(len(correlation))
        return gx.GaussianVector(correlation * np.outer(sd, sd), self.mean)

    def log_w(self, level, alternative="greater", scale=1.0):
        """With the centred part divided by scale."""
        upper, lower = (scale * (b - self.mean) / self.sd for b in (level, -np.asarray(level)))
        reach = min(np.min(np.abs(upper)), 60) + 10
        rest, logs = np.sqrt(1 - self.loading**2), []
        step = rest.min() / 8
        z = np.arange(-reach, reach, step)[:, None]
        if alternative != "less":
            logs.append(special.log_ndtr((self.loading * z - upper) / rest))
        if alternative != "greater":
            edge = upper if alternative == "less" else lower
            logs.append(special.log_ndtr((edge - self.loading * z) / rest))
        inner = log_any(np.logaddexp.reduce(logs)) - z[:, 0] ** 2 / 2
        return special.logsumexp(inner) + np.log(step / np.sqrt(2 * np.pi))

    def log_w_student(self, level, df, alternative="greater"):
        centre = -np.log1p(np.min(level) ** 2 / df) / 2
        logs = centre + np.linspace(-25 / df - 6 / df**0.5, 4 / df**0.5, 161)
        density = stats.chi2.logpdf(df * np.exp(2 * logs), df) + np.log(2 * df) + 2 * logs
        given = [self.log_w(level, alternative, np.exp(s)) for s in logs]
        return special.logsumexp(density + given) + np.log(logs[1] - logs[0])

    def threshold(self, alpha, alternative="greater"):
        return optimize.brentq(
            lambda b: self.log_w(b, alternative) - np.log(alpha),
            -5 * (alternative == "greater") + 1e-3,
            200,
            xtol=1e-10,
        )


def equal(size, correlation):
    return OneFactor(np.full(size, np.sqrt(correlation)))


def chi2_equal(size, correlation, df, level):
    """log w of an equicorrelated χ² field: given the common part, points are independent."""

    def given(r):
        log_tail = np.log(
            stats.ncx2.sf(level / (1 - correlation), df, r * correlation / (1 - correlation))
            + 1e-300
        )
        return stats.chi2.pdf(r, df) * np.exp(log_any(np.full(size, log_tail)))

    peak = correlation * level
    return np.log(
        integrate.quad(given, 0, 3 * level + 60 + df, points=[peak], epsabs=0, limit=200)[0]
    )


def blocks(count, width):
    """The correlation of independent points, each repeated `width` times."""
    return np.kron(np.eye(count), np.ones((width, width)))
