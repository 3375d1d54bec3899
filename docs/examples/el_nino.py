"""How likely is a year in which some month's sea surface passes 29 °C, or 31 °C?

The data are NOAA's monthly temperatures of the eastern Pacific, 1950 to 2010, from statsmodels.
The answers are those of a Gaussian fitted to the twelve months.
"""

import numpy as np
from statsmodels.datasets import elnino

import gaussex as gx

years = elnino.load_pandas().data.drop(columns="YEAR")
model = gx.GaussianVector.from_samples(years)


def is_warmest(values, months):
    return values == values.max(axis=1, keepdims=True)


chances = {}
for level in (29, 31):
    chances[level] = p = gx.exceedance(model, level, rtol=1e-5, rng=0)
    overshoot = gx.expectation(model, level, "overshoot", rtol=1e-3, rng=0)
    shares = gx.expectation(model, level, is_warmest, rng=0).value
    months = [f"{years.columns[k]} {shares[k]:.0%}" for k in np.argsort(-shares)[:4]]
    print(f"Some month above {level} °C")
    print(
        f"  probability    {p.value:.5g} ± {p.standard_error:.1g}, once in {1 / p.value:,.0f} years"
    )
    print(f"  by how much    {overshoot.value:.3f} °C on average")
    print(f"  warmest month  {', '.join(months)}")
