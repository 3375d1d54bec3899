"""How rare is a year in which the sea off Peru is warm in every month, and how would it look?

The data are NOAA's sea surface temperatures of the Niño 1+2 region, 1950 to 2010, which statsmodels
bundles. A year is taken as Gaussian, though real warm anomalies have a heavier tail.
"""

import numpy as np
from statsmodels.datasets import elnino

import gaussex as gx

years = elnino.load_pandas().data.set_index("YEAR")
model, usual = gx.GaussianVector.from_samples(years), years.mean()

chances = {excess: gx.probability_within(model, usual + excess, rng=0) for excess in (0, 1, 3, 6)}
for excess, p in chances.items():
    seen = np.sum((years > usual + excess).all(axis=1))
    print(f"every month {excess} °C above its mean: {p.value:.3g}; seen in {seen} of 61 years")

paths = gx.sample_within(model, usual + 3, np.inf, size=1000, rng=0)
print("such a year at 3 °C is on average this much warmer:")
print((paths.values.mean(axis=0) - usual).round(1).to_string())

sure = gx.excursion_set(model, 22.5, 0.95, rng=0)
print("months that are all above 22.5 °C in 19 years of 20:", *sure.points[sure.inside])
