"""Turn real batches into whole ones that sum to the budget, and solve the rates again for them."""

import numpy as np

from optsched.control.candidate import Candidate, Cause, Doubt, best
from optsched.control.problem import Problem
from optsched.control.rates import improve_rates
from optsched.control.tolerances import DEFAULT_GAP, NOTABLE_GAP
from optsched.model.dynamics import Controls, Dynamics
from optsched.schedules.schedule import Floats

# Enough to narrow any range of logarithms down to rounding.
BISECTIONS = 64
# The batch at this share of the run stands for the long plateau of a ramp.
_PLATEAU_AT = 0.1
# Keeps the log of a block's sensitivity finite.
_LEAST_SENSITIVITY = 1e-200


def make_whole(problem: Problem, dynamics: Dynamics, relaxed: Candidate) -> Candidate:
    """The best of a few roundings. Further ones are tried while the real batches are well ahead.

    Args:
        problem: What is being solved.
        dynamics: What `relaxed` was solved on.
        relaxed: The optimum with real batches.
    """

    def rounded(controls: Controls, least: int) -> Candidate:
        return improve_rates(problem, dynamics, _round(problem, dynamics, controls, least))

    # A small batch is often just large enough for stability, so try rounding it up as well.
    real, mean = 1 / relaxed.controls.inverse_batch, problem.samples // problem.steps
    ends = relaxed.controls.lengths.cumsum()
    plateau = int(real[np.searchsorted(ends, _PLATEAU_AT * problem.steps)])
    floors = {min(max(least, 1), mean) for least in (int(real.min()), plateau, plateau + 1)}
    found = best(*(rounded(relaxed.controls, least) for least in floors))
    if found.log_loss > relaxed.log_loss + DEFAULT_GAP:
        found = best(found, rounded(found.controls, min(floors)))
        if mean not in floors:
            found = best(found, rounded(relaxed.controls, mean))
    if found.log_loss > relaxed.log_loss + NOTABLE_GAP and relaxed.controls.stepwise:
        # Alternating between neighbouring sizes is less tidy, but follows the real ones closely.
        batch = np.diff(np.floor(np.cumsum(real) + 0.5), prepend=0)
        if batch.sum() == problem.samples and 1 <= batch.min() <= batch.max() <= problem.batch_max:
            alternating = relaxed.controls._replace(inverse_batch=1 / batch)
            found = best(found, improve_rates(problem, dynamics, alternating))
    # Real batches bound what whole ones can reach, and only as far as they are optimal themselves.
    shortfall = Doubt(Cause.WHOLE_BATCHES, max(found.log_loss - relaxed.log_loss, 0.0))
    return found.after(relaxed).doubting(shortfall, *relaxed.doubts)


def _round(problem: Problem, dynamics: Dynamics, controls: Controls, least: int) -> Controls:
    """Whole batches from `least` up that sum to the budget, best for the loss linearised in 1/m.

    Raising a step's batch from m to m + 1 gains sensitivity/(m (m + 1)).
    """
    lengths, lr = controls.lengths, controls.lr
    by_inverse_batch = dynamics.sgd_derivatives(controls).by_inverse_batch
    sensitivity = np.maximum(by_inverse_batch / lengths, _LEAST_SENSITIVITY)

    def batches(log_price: float) -> Floats:
        """All gains above the price are taken."""
        ratio = np.exp(np.minimum(np.log(sensitivity) - log_price, log_largest))
        return np.clip(np.ceil(np.sqrt(ratio + 0.25) - 0.5), least, problem.batch_max)

    log_largest = 2 * np.log(problem.batch_max + 1.0)
    low, high = np.log(sensitivity.min()) - log_largest, np.log(sensitivity.max()) + 1
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if batches(middle) @ lengths > problem.samples else (low, middle)
    batch = batches(high).astype(np.int64)

    while spare := problem.samples - int(batch @ lengths):
        gain = np.where(batch < problem.batch_max, sensitivity / (batch * (batch + 1.0)), -1)
        order = np.argsort(-gain, kind="stable")[: np.count_nonzero(gain >= 0)]
        raised = order[np.cumsum(lengths[order]) <= spare]
        batch[raised] += 1
        if len(raised) == 0:  # The best block is too long for what is left, so cut off its end.
            row = order[0]
            lengths = np.insert(lengths, row, lengths[row] - spare)
            lengths[row + 1] = spare
            copies = 1 + (np.arange(len(lr)) == row)
            lr, batch = lr.repeat(copies), batch.repeat(copies)
            sensitivity = sensitivity.repeat(copies)
            batch[row + 1] += 1
    return Controls(lr, 1 / batch, lengths)
