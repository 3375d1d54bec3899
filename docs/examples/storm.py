"""The highest crest of a three-hour storm with a JONSWAP spectrum, beside Rice's formula.

The sea is taken as linear, so it is Gaussian; real crests are somewhat higher.
"""

import numpy as np
from matplotlib import pyplot

import gaussex as gx

height, period, duration = 8.0, 12.0, 3 * 3600  # significant height in m, peak period in s
f = np.linspace(0.5, 4, 141) / period
width = np.where(f * period < 1, 0.07, 0.09)
density = f**-5 * np.exp(-1.25 * (f * period) ** -4)
density *= 3.3 ** np.exp(-0.5 * ((f * period - 1) / width) ** 2)
density *= (height / 4) ** 2 / np.trapezoid(density, f)
kernel = gx.kernels.Spectrum(f, density)
storm = gx.GaussianField(kernel, gx.Box(0, duration))

# Rice's formula counts upcrossings, so it is an upper bound, and a close one for rare crests.
m0, m2 = (np.trapezoid(density * f**power, f) for power in (0, 2))
chances, rice = {}, {}
for crest in (9, 11, 13):
    chances[crest] = p = gx.exceedance(storm, crest, rng=0)
    rice[crest] = duration * np.sqrt(m2 / m0) * np.exp(-(crest**2) / (2 * m0))
    print(f"crest above {crest} m: {p.value:.3g} ± {p.standard_error:.1g}; Rice {rice[crest]:.3g}")

# Whole storms with an 11 m crest, at four samples a second, cut to the minute round that crest.
record = gx.GaussianField(kernel, gx.Grid(4 * duration, spacing=0.25))
lags, ax = np.arange(-120, 121), pyplot.subplots(figsize=(7, 3), layout="constrained")[1]
for path in gx.sample(record, 11, size=12, rng=0).values:
    padded = np.pad(path, 120, constant_values=np.nan)
    ax.plot(lags / 4, padded[path.argmax() + 120 + lags], lw=0.8, alpha=0.7)
ax.plot(lags / 4, 11 * kernel([0], lags / 4)[0] / m0, "k", label="11 m times the correlation")
ax.set(xlabel="seconds from the highest crest", ylabel="surface, m")
ax.legend(loc="upper right")
ax.figure.savefig("storm.png", dpi=110)
