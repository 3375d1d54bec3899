"""What things cost, in units of about a nanosecond of one core, in float32.

Choices rest on these and never on the clock, so that a seed fixes the answer. A wrong value costs
time, by choosing a slower plan or misjudging the budget. It cannot make an answer wrong.
"""

MINUTE = 60e9  # the default budget of a call
GIVE_UP = 5e9  # what it spends on a tolerance that the whole budget would not reach
MOST_SOURCE = 1.5e9, 15e9  # and on a better source than it has: with another route, and without

# Draws.
NORMAL, PACKED_NORMAL = 2.5, 2.2  # one normal; the same, made in place for a triangular product
MULTIPLY_ADD = 0.03  # within a matrix product
WINDOW_POINT = 0.5  # one value of a grid that is cut from a torus
LAYOUT = 0.4  # moving one value into a tile
FFT_CELL, FFT_PASS = 2.0, 0.4  # for each cell of a torus: its noise, and each halving of its size
WHOLE_DRAW_POINT = 40.0  # a guess at a tilted draw of a large field, for each of its points
TYPICAL_VARIANCE = 0.02  # and at the relative variance of that draw's weight
FFT_COLUMN = 2.0  # for each point, to read one column off a table of lags
FACTOR_COLUMN, FACTOR_COLUMN_TERM = 0.5, 0.04  # for each entry of a column, and each term of that
HOST_DRAW, HOST_DRAW_POINT = 200.0, 60.0  # a guess at a user's generator, and at each of its points
HOST_COLUMN, HOST_COLUMN_POINT = 2e4, 20.0
RECYCLED_OVERHEAD = 200  # of mixing a dense source's draws, as the rank whose product costs as much
SHARED_SCALE = 500  # drawing the χ² that a multivariate t shares
NORMAL_QUANTILE, T_QUANTILE, CHI2_QUANTILE = 60.0, 2000.0, 1500.0  # by SciPy
COPY = 5e4  # Python's time to make one more copy of the field, for a whole block

# Making a source.
COVARIANCE, CHOLESKY_TERM = 40, 0.012  # for each entry of a factor, and each term of that
EIGENVECTOR_TERM = 0.3  # times the cube of the points, to mend a matrix that has no factor
KERNEL_ENTRY = 25.0  # of a small matrix, with its factorisation
EMBEDDING = 300.0  # for each cell of a torus

# Planning a continuous domain: a cell that is listed with its mean, sd and level, or only tested
# for being inside; and a point of an audit, for a stationary kernel and for any other.
LISTED_CELL = 250.0
CUT_CELL = 60.0
AUDITED_POINT = 1000.0
AUDITED_GENERAL_POINT = 8000.0

# Whole paths: for each point of one path, and for the path itself.
PATH_POINT, COUNT_POINT, FUNCTIONAL_POINT = 0.5, 0.2, 4
PATH, PICK = 20, 100

# The line estimator, for a draw and its negative: a point's pass, its screening, and a tilt.
LINE_POINT, LINE_SCREEN, LINE_TILT = 0.4, 0.015, 20.0
LINE_OVERSHOOT, LINE_WHOLE_PATH = 1.4, 40  # passes that a functional makes of one
LINE_LOOKUP = 0.1  # finding one point of a window

# Null maps: reading a point, and the sums of a map with the others of its group.
MAP_POINT, MAP_SUMS = 0.3, 1.5e4
STATISTIC, RELABELLED_ROW = 0.8, 15.0  # a product's part in a statistic, and relabelling one row
FILLED_POINT, ENHANCED_POINT = 12.0, 70.0  # each neighbour in a cluster; each point of a map
# The work for null maps when no tolerance was asked for: in general, and for enhancement.
USUAL_MAPS, USUAL_ENHANCEMENT = 1.2e9, 12e9
# Peaks, for a pick on a tile: a point that is passed over, and the 32 tails; and a draw's Python.
PEAK_POINT, PEAK_TILT, PEAK_DRAW = 3.0, 1000.0, 3e3

# The reverse hazard. For a pick on a tile: screening a point, a rival on one side, and the ends of
# its intervals. For a pick: each level. And a draw's Python.
HAZARD_SCREEN = 0.06
HAZARD_RIVAL = 5.0
HAZARD_TILE = 500.0
HAZARD_LEVEL = 8.0
HAZARD_DRAW = 700.0

# Sequential conditioning.
CHAIN_STEP = 7.0  # one variable
CHAIN_ENTRY = 0.08  # one entry of its row
CHAIN_DRAW = 10  # one path
RESAMPLE = 12.0  # one path's resampling
RESAMPLED_STATE = 2.0  # moving one of its earlier variables
CHAIN_FLOAT64 = 3  # times slower, as the normal tail needs twice the terms in half the lanes

# Patches: a tilt, a group's screening, a row's pass, and a class of a lattice.
PATCH_TILT, PATCH_GROUP, PATCH_ROW, PATCH_CLASS = 1000, 3.0, 3.5, 2.0
PATCH_CLUSTERS = 12  # a tilt passes over about so many times the points of a cluster
PATCH = 4e5  # Python's time for a patch of scattered points
# A guess at the patches that a run on them takes; and at a run of whole draws on them, over one on
# a grid, in 1 to 3 dimensions.
BALLS, SCATTERED = 700, (1, 4, 12)

# Caps, for the 32 tilts of a pick: each entry of a vector, when screened and when multiplied; each
# point's count; the share of the points that a screen leaves; a tilt; and laying out one entry.
CAP_SCREEN, CAP_PRODUCT, CAP_COUNT, CAP_CANDIDATES = 0.04, 0.45, 4.0, 0.2
CAP_TILT, CAP_LAYOUT = 90.0, 2.0
CAP_ZOOM = 20  # times slower, where each pick needs its own magnified sphere

# A rotation of a t or F field, for each of its axes: each point's statistic, and the axis itself.
ROTATED_POINT = 5.0
ROTATION = 3e3

SCATTER = 3e5  # Python's time for one set of points of Algorithm 6.1

# The runner.
WORTH_THREADS = 3e6  # less work than this is done sooner than threads can start
WORTH_SPLITTING = 8e6  # a round with more is cut into at least four blocks
BLOCK, TASK = 1e8, 1.5e8  # the most in each, so that Ctrl-C is heard and workers end together
FIRST_QUASI, FIRST_PLAIN = 2e5, 2e7  # a first round, which costs about what Python does round it
FIRST_LOOSE = 1e7  # the same for a run that only finds the neighbourhood of an answer
DEAR_ROUND = 3e8  # if a first round of 32 units would cost more, it has 16
MOST_SAMPLED_COLUMNS = 1e10  # to show that a large factor has no isolated points
USUAL_SAMPLED_COLUMNS = 1e8  # beyond which only as many are taken as size its clusters roughly
WORTH_RACE = 5e7  # the least work that pays for a race between estimators
MOST_PILOT = 2e8  # and the most that one of its pilots may do


def whole_draws(points: float, precision: float) -> float:
    """A guess at a whole run on so many points, before any source is made."""
    return WHOLE_DRAW_POINT * points * TYPICAL_VARIANCE * (2 / precision) ** 2


def dense_factor(points: float) -> float:
    return points**2 * (COVARIANCE + CHOLESKY_TERM * points)


def ball(points: float) -> float:
    """One patch of scattered points, with its factor."""
    return PATCH + points**2 * (KERNEL_ENTRY + CHOLESKY_TERM * points)
