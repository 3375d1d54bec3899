"""The family-wise error of a level over a real brain mask, beside Bonferroni's bound.

The mask is that of the motor activation image that nilearn bundles (NeuroVault image 10426). The
smoothness is assumed here; in a study, estimate it from the residuals.
"""

import numpy as np
from nilearn import datasets, image
from scipy import stats

import gaussex as gx

motor = image.load_img(datasets.load_sample_motor_activation_image())
mask = np.nan_to_num(motor.get_fdata()) != 0
grid = gx.Grid(mask=mask, spacing=motor.header.get_zooms()[:3])  # in mm, like the FWHM
noise = gx.GaussianField(gx.kernels.SquaredExponential.from_fwhm(8), grid)

print(f"{mask.sum():,} voxels, FWHM 8 mm")
for level in (4.5, 5, 6):
    p = gx.exceedance(noise, level, rng=0)
    bound = p.diagnostics.union_bound
    print(f"z > {level}: {p.value:.3g} ± {p.standard_error:.1g}; Bonferroni {bound:.3g}")

critical = gx.threshold(noise, 0.05, rng=0)
bonferroni = stats.norm.isf(0.05 / mask.sum())
print(f"5% threshold: {critical.value:.3f}; Bonferroni {bonferroni:.3f}")
