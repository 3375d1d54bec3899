"""A host simulator that takes weighted paths: how much does a lake spill in a year?

Until it first spills, the lake's volume is linear in a Gaussian inflow, so "it would pass the dam"
is an exceedance. The host then runs its own nonlinear model on inflows drawn given that event.
"""

import numpy as np

import gaussex as gx

weeks, kept, dam = 52, 0.9, 18.0  # volumes are departures from normal; a week keeps 90%
lags = np.subtract.outer(np.arange(weeks), np.arange(weeks))
inflow_factor = np.linalg.cholesky(0.7 ** np.abs(lags))
storage = np.tril(kept ** np.abs(lags))  # from inflows to volumes, with no dam


def spill(inflows):
    """The host's model."""
    volume, spilled = np.zeros(len(inflows)), np.zeros(len(inflows))
    for inflow in inflows.T:
        volume = kept * volume + inflow
        spilled += np.maximum(volume - dam, 0)
        volume = np.minimum(volume, dam)
    return spilled


def mean_and_error(terms):
    terms = np.concatenate(terms)
    return terms.mean(), terms.std() / np.sqrt(len(terms))


sampler = gx.Sampler(gx.GaussianVector.from_factor(storage @ inflow_factor), dam)
rng, volumes, terms = np.random.default_rng(0), np.empty((1000, weeks)), []
for _ in range(20):
    _, log_weights = sampler.draw(1000, rng, out=volumes)
    terms.append(np.exp(log_weights) * spill(np.linalg.solve(storage, volumes.T).T))
weighted = mean_and_error(terms)

years = (rng.standard_normal((20_000, weeks)) @ inflow_factor.T for _ in range(100))
direct = mean_and_error([spill(inflows) for inflows in years])
print("mean yearly spill from 20,000 weighted years: {:.3g} ± {:.1g}".format(*weighted))
print("mean yearly spill from 2,000,000 plain years: {:.3g} ± {:.1g}".format(*direct))
