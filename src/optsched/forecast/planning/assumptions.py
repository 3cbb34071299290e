"""What a table leaves unknown, and which forecasts lean on that."""

from collections.abc import Sequence

import numpy as np

from optsched.forecast.counts import show_count
from optsched.forecast.planning.course import Course, Settings
from optsched.forecast.planning.residuals import INPUTS, VARIED, inputs_of
from optsched.forecast.planning.result import TableFit
from optsched.forecast.planning.stability import ACCEPTED_RISK
from optsched.schedules.schedule import Floats

_WORDS = {
    "parameters": "the size",
    "tokens": "the number of tokens",
    "batch": "the batch",
    "rate": "the peak rate",
    "weight_decay": "the weight decay",
    "warmup": "the warm-up",
    "fullness": "the schedule's shape",
    "ending": "the final rate",
}
# Runs whose settings are this close are alike. Fullness spans little, so it needs a fine limit.
_ALIKE = 0.05
RAMP = (
    "The batch changes during the run. The recursion follows it, but no real ramp has checked "
    "such a forecast."
)


class Design:
    """Which settings the fitted `runs` vary.

    A ladder gives each size its own rate and batch. That does not show what another rate would do
    at the same size, so a setting counts as varied only apart from its trend with size and tokens.

    Attributes:
        assumed: The names, among `INPUTS`, of the settings that are not varied.
        ranges: The least and the largest size, tokens, batch and weight decay.
        warmup: The usual updates of warm-up.
    """

    def __init__(self, runs: Sequence[Settings]) -> None:
        self._inputs = inputs = inputs_of(runs)
        self._centre = inputs.mean(axis=0)
        self._slopes = np.zeros((2, len(INPUTS)))
        for column in range(1, len(INPUTS)):
            causes = [i for i in range(min(column, 2)) if np.ptp(inputs[:, i]) >= VARIED]
            if len(runs) > len(causes) + 1 and INPUTS[column] not in ("fullness", "ending"):
                centred = inputs - self._centre
                found = np.linalg.lstsq(centred[:, causes], centred[:, column], rcond=0.02)[0]
                self._slopes[causes, column] = found
        spreads = np.ptp(inputs - self._trend(inputs), axis=0)
        self.assumed = [
            name
            for i, name in enumerate(INPUTS)
            if spreads[i] < VARIED or (i > 0 and _follows_size(inputs[:, 0], inputs[:, i]))
        ]
        self.warmup = int(np.median([run.warmup for run in runs]))
        self.ranges = {
            name: (min(values := [getattr(run, name) for run in runs]), max(values))
            for name in ("parameters", "tokens", "batch", "weight_decay")
        }

    def usual(self, name: str, parameters: float, tokens: float) -> float:
        """The batch or rate (`name`) that the runs' trend gives for `parameters` and `tokens`."""
        return float(np.exp(self._trend(np.log([[parameters, tokens]]))[0, INPUTS.index(name)]))

    def leans_on(self, run: Settings) -> list[str]:
        """The assumed settings in which `run` is unlike the fitted runs."""
        inputs = inputs_of([run])
        away = dict(zip(INPUTS, np.abs(inputs - self._trend(inputs))[0], strict=True))
        if (np.abs(self._inputs - inputs).max(axis=1) < _ALIKE).any():
            return []
        limits = {"fullness": _ALIKE}
        return [name for name in self.assumed if away[name] > limits.get(name, VARIED)]

    def _trend(self, inputs: Floats) -> Floats:
        return self._centre + (inputs[:, :2] - self._centre[:2]) @ self._slopes


def unknowns(runs: Sequence[Settings], has_curves: bool) -> list[str]:
    """Sentences on what a table of `runs` leaves to the priors."""
    found = []
    if assumed := Design(runs).assumed:
        found.append(
            f"The table does not vary {_listed(assumed)}, other than in step with size or "
            "tokens, so the effect of changing them is assumed."
        )
    if not has_curves:
        found.append(
            "The table has only final losses, so the course of the loss within a run is assumed; "
            "add a few logs."
        )
    return found


def doubts(fit: TableFit, design: Design, course: Course) -> list[str]:
    """Sentences on each way in which `course` leaves the runs of `fit`, which have `design`."""
    run, found = course.settings, []
    if leans := design.leans_on(run):
        found.append(
            f"The forecast leans on an assumption: the fitted runs do not show the effect of "
            f"changing {_listed(leans)}."
        )
    for name, (low, high) in design.ranges.items():
        value = getattr(run, name)
        if name not in leans and not low / 1.1 <= value <= 1.1 * high:
            side, limit = ("above the most", high) if value > high else ("below the least", low)
            found.append(
                f"The forecast extrapolates: {_WORDS[name]} is {side} that was fitted "
                f"({show_count(limit)})."
            )
    margin = fit.margin(run)
    if (fit.stability.risk(margin) or 0) > 1.01 * ACCEPTED_RISK:
        odds = "is likely to" if (fit.stability.risk(margin) or 0) > 0.5 else "may"
        found.append(
            f"The run {odds} diverge, as fitted runs did at such a rate for their size and batch. "
            "The forecast holds only if it does not."
        )
    elif margin > fit.stability.highest + 0.05:
        found.append(
            "The peak rate is above any seen to be stable, allowing for size and batch, and the "
            "fit cannot tell whether the run will diverge."
        )
    elif run.peak_lr < fit.least_lr(run.parameters, run.batch) / 2 and "rate" not in leans:
        found.append("The forecast extrapolates: the peak rate is far below any that was fitted.")
    if course.batch.max() > 1.001 * course.batch.min():
        found.append(RAMP)
    return found


def _follows_size(sizes: Floats, values: Floats) -> bool:
    """Whether runs of one size always share their value, though some sizes have several runs."""
    groups = [values[sizes == size] for size in np.unique(sizes)]
    return len(groups) < len(values) and all(np.ptp(group) < VARIED for group in groups)


def _listed(names: Sequence[str]) -> str:
    *others, last = (_WORDS[name] for name in names)
    return f"{', '.join(others)} or {last}" if others else last
