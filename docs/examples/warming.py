"""In which months has the sea off Peru warmed? A trend for each month, corrected for all twelve.

The data are NOAA's sea surface temperatures of the Niño 1+2 region, 1950 to 2010, which statsmodels
bundles. Years are taken as independent, though an El Niño can span two.
"""

import numpy as np
import pandas as pd
from statsmodels.datasets import elnino

import gaussex as gx

years = elnino.load_pandas().data.set_index("YEAR")
design = pd.DataFrame({"level": 1.0, "decade": (years.index - 1980) / 10}, years.index)
fit = gx.LinearModel(years, design, [0, 1])

pvalues = gx.adjusted_pvalues(fit, alternative="two-sided", step_down=True, rng=0)
critical = gx.threshold(fit, 0.05, alternative="two-sided", rng=0)
band = gx.simultaneous_band(fit, rng=0)
table = {"°C a decade": fit.effect, "from": band.lower, "to": band.upper, "p": pvalues.value}
print(pd.DataFrame(table).round(3))
print(f"|t| above {critical.value:.2f} in {np.sum(abs(fit.statistics) > critical.value)} months")
gx.plot.statistic(fit, critical, alternative="two-sided").figure.savefig("warming.png", dpi=110)
