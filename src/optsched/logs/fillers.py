"""What a log writes for the held-out loss at the steps where it was not measured."""

from dataclasses import replace

import numpy as np

from optsched.logs import names
from optsched.logs.log import Curve
from optsched.logs.run import Run
from optsched.logs.source import changed


def as_evaluated(curve: Curve, run: Run) -> Curve:
    """The curve with only its measured values. What is left out goes in the run's warnings."""
    if not names.is_held_out(curve.name):
        return curve
    return _without_repeats(_without_placeholders(curve, run), run)


def _without_placeholders(curve: Curve, run: Run) -> Curve:
    """Some scripts write 0, −1 or NaN between evaluations."""
    values = curve.values
    for shown, is_blank in {"0": values == 0, "-1": values == -1, "NaN": np.isnan(values)}.items():
        gaps = np.diff(np.flatnonzero(~is_blank))
        if len(gaps) < 2 or np.median(gaps) < 2:
            continue
        if shown == "NaN":  # From the first evaluation that is overdue, the run has diverged.
            is_blank[np.flatnonzero(~is_blank)[-1] + gaps.max() :] = False
        run.warnings.append(
            f"In {run.name}, {curve.name!r} is {shown} between evaluations; those are left out."
        )
        return replace(curve, steps=curve.steps[~is_blank], values=values[~is_blank])
    return curve


def _without_repeats(curve: Curve, run: Run) -> Curve:
    """Some trainers print the last evaluation again on every line until the next."""
    is_new = changed(curve.values)
    if is_new.mean() > 0.55 or is_new.sum() < 2:
        return curve
    gaps = np.diff(np.flatnonzero(is_new))
    # A bar is redrawn by the clock, so its lines are uneven where its steps are not.
    is_even = any(np.mean(x == np.median(x)) >= 0.7 for x in (gaps, np.diff(curve.steps[is_new])))
    if not is_even or np.median(gaps) < 2:
        return curve  # Evaluations are evenly spaced. This is a rounded loss that has levelled off.
    run.warnings.append(
        f"In {run.name}, {curve.name!r} is repeated between evaluations; "
        "each value is used once, where it first shows."
    )
    return replace(curve, steps=curve.steps[is_new], values=curve.values[is_new])
