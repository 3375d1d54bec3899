"""A shifted lattice rule, for a smooth integrand of a few uniforms.

Each uniform goes through a quintic that is flat at both ends, which makes the integrand periodic.
The error then falls about as n⁻³, where that of Sobol points falls as 1/n.
"""

import numpy as np

from gaussex.core.jit import jit
from gaussex.inputs.types import Array

# Point i is its bits reversed, times these. Each was in turn the best of 500 odd numbers, by the
# worst-case error in a Korobov space at every length from 2⁴ to 2¹⁹.
GENERATORS = 1, 16587555, 9659013, 11259955
PEAK = 1.875  # the steepest slope of the quintic
RESOLUTION = 2.0**-32
# The variance of a step's known part, over its own, beyond which the integrand has a cliff. The
# rule then gains nothing, and its runs can agree with each other and still be wrong.
STEEPEST = 400.0


@jit
def fill_periodic(start: int, shifts: Array, words_out: Array, slopes_out: Array) -> None:
    """Words (D, n) for each unit's points from `start` on, and the product of the slopes (n,).

    shifts (D, units) are uniform words.
    """
    length = len(slopes_out) // shifts.shape[1]
    flipped = np.zeros(length, np.uint32)
    for bit in range(32):
        for i in range(length if (start + length) >> bit else 0):
            flipped[i] |= ((start + i) >> bit & 1) << (31 - bit)
    slopes_out[:] = 1
    for row in range(len(shifts)):
        for unit in range(shifts.shape[1]):
            part = slice(unit * length, (unit + 1) * length)
            words, slopes = words_out[row, part], slopes_out[part]
            generator, shift = np.uint32(GENERATORS[row]), shifts[row, unit]
            for i in range(length):
                x = (np.uint32(flipped[i] * generator + shift) + 0.5) * RESOLUTION
                u = x * x * x * (10 + x * (6 * x - 15))
                words[i] = np.uint32(min(u / RESOLUTION, 2.0**32 - 1))
                slopes[i] *= 30 * (x * (1 - x)) ** 2
