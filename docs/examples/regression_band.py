"""A band that holds a whole regression curve: food spending against income.

The data are Engel's 235 Belgian households of 1857, from statsmodels.
"""

import numpy as np
import statsmodels.api as sm
from scipy import stats

import gaussex as gx

data = np.log(sm.datasets.engel.load_pandas().data)


def cubic(x):
    return np.vander(x - data.income.mean(), 4)


fit = sm.OLS(data.foodexp, cubic(data.income)).fit()
income = np.linspace(*data.income.quantile([0.01, 0.99]), 200)
factor = cubic(income) @ np.linalg.cholesky(fit.cov_params())
curve = gx.GaussianVector.from_factor(factor, mean=fit.predict(cubic(income)))
band = gx.simultaneous_band(gx.MultivariateT(curve, fit.df_resid), 0.95, rng=0)

pointwise, scheffe = (
    stats.t.ppf(0.975, fit.df_resid),
    np.sqrt(4 * stats.f.ppf(0.95, 4, fit.df_resid)),
)
print(f"critical value {band.critical_value:.3f}; pointwise {pointwise:.3f}, Scheffé {scheffe:.3f}")

ax = gx.plot.band(band, x=income)
ax.plot(data.income, data.foodexp, "k.", ms=2)
ax.set(xlabel="log income", ylabel="log food spending")
ax.figure.savefig("regression_band.png", dpi=90)
