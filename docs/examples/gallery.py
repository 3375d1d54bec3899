"""The pictures of ``gaussex.plot``."""

import numpy as np
from matplotlib import pyplot

import gaussex as gx

line = gx.GaussianField(gx.kernels.Matern(2.5, 0.15), gx.Box(0, 1))
rough = gx.GaussianField(gx.kernels.Exponential(1), gx.Box(0, 1))
disc = gx.Grid(mask=np.hypot(*np.indices((41, 41)) - 20) <= 20)
plane = gx.GaussianField(gx.kernels.SquaredExponential(5), disc, mean=lambda t: t[:, 0] / 100)
curve = gx.GaussianField(
    line.kernel, line.domain, lambda t: 8 * t[:, 0] ** 2, lambda t: 0.3 + t[:, 0]
)

figure, axes = pyplot.subplots(2, 3, figsize=(12, 6.4), layout="constrained")
gx.plot.tail_curve(gx.tail_curve(0.8 + 0.2 * np.eye(200), np.linspace(1, 6, 60), rng=0), axes[0, 0])
gx.plot.convergence(gx.exceedance(rough, 4, rng=0), axes[0, 1])
gx.plot.paths(gx.sample(line, 4, size=6, rng=0), axes[0, 2])
gx.plot.excursions(gx.sample(plane, 4, size=1, rng=3), axes[1, 0])
gx.plot.maximum_location(gx.sample(plane, 4, size=5000, rng=0), axes[1, 1])
gx.plot.band(gx.simultaneous_band(curve, rng=0), axes[1, 2])
for ax, name in zip(
    axes.flat, ["tail_curve", "convergence", "paths", "excursions", "maximum_location", "band"]
):
    ax.set_title(f"gx.plot.{name}")
figure.savefig("gallery.png", dpi=80)
