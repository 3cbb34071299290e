"""The tolerances and limits that more than one solver uses, each with its reason.

Solvers minimise the log of the loss, so a tolerance on that is a share of the loss. A number
that steers only one method stands at the top of that method's file.
"""

# The gap that `solve` aims for by default: well below what a training run could show.
DEFAULT_GAP = 1e-4
# A larger gap than this is reported as a warning, and in the status.
NOTABLE_GAP = 1e-3
# Two losses this close are the same, as far as any search here can tell.
TIE = 1e-7

# With a control for each step a search is cheap and well conditioned, so it runs to this.
STEPWISE_DESCENT = 1e-9
# On blocks it stops at this share of the gap aimed for. A search's own estimate of what is left
# is far too low in a curved valley.
BLOCK_DESCENT_SHARE = 1e-4
# An error ε in the loss displaces the optimum by about ε, which costs only ε².
SPECTRUM_ERROR = 2e-4

# Up to this many steps SGD has a control for each. Past it, blocks are faster.
STEPWISE_UP_TO = 10**4
# The same with a second control, the batch or the momentum.
JOINT_STEPWISE_UP_TO = 5000
# Where a schedule is smooth by construction, a block spans this share of the remaining steps.
# That scores it to about 1e-3, and the error hardly moves with the schedule.
SMOOTH_BLOCK_RATIO = 0.05
