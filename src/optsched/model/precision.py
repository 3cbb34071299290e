"""The small numbers that keep the recursions inside floating point.

Kernels compile these in. After a change here, delete the `__pycache__` beside this file.
"""

# Added to every mode at every step. Arithmetic on denormal numbers is very slow.
TRICKLE = 1e-300
# The least σ². Without any noise the loss can fall out of floating point.
LEAST_FLOOR = 1e-280
# A loss below this is made of the two traces above, and counts as zero.
NEGLIGIBLE = 1e-250
# Rounding can take a vanished loss just below zero. Only a blow-up takes it below this.
MOST_NEGATIVE = -1e-200
# A run has diverged once its loss is this many times the loss that it started with.
DIVERGENCE_FACTOR = 1e12
# An averaging weight below this counts as 0, since its square would be denormal.
LEAST_WEIGHT = 1e-100
# The relative rounding error of one update.
ROUNDING = 1e-16
