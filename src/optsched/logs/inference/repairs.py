"""Held-out losses that are not what they seem: fillers, echoes, and evaluations after the end."""

import numpy as np

from optsched.logs import names
from optsched.logs.log import Curve
from optsched.logs.run import Run
from optsched.logs.source import Track, changed


def settle_closing(path: str, tracks: dict[str, Track]) -> list[str]:
    """Correct closing evaluations in `tracks`, whose first leads, and say what was done."""
    lead, notes = next(iter(tracks.values())), []
    for name in filter(names.is_held_out, tracks):
        track = tracks[name]
        if len(track) and len(lead) > 2 and track.rows[-1] >= lead.rows[-1] and not track.steps[-1]:
            earlier = lead.steps[lead.rows < track.rows[-1]]
            if len(earlier) > 1 and earlier[-1] == earlier.max() > 0:
                track.steps[-1] = max(earlier[-1], track.steps.max())
                notes.append(
                    f"In {path}, the last {name!r} is logged after the run's end, under another "
                    "count, and is taken as the final loss."
                )
        if (best := _reloaded(track)) is not None:
            tracks[name] = track.where(slice(-1))
            notes.append(
                f"In {path}, the last {name!r} equals that of step {best:,}, as when the best "
                "checkpoint is loaded at the end; it is left out."
            )
    return notes


def _reloaded(track: Track) -> int | None:
    """The step of the best evaluation, if the last repeats it, perhaps to four decimals."""
    steps, values = track.steps, track.values
    if len(values) < 3:
        return None
    best = int(np.argmin(values[:-1]))
    # A rounded loss may come back to its lowest by chance.
    is_telling = steps[-1] == steps[-2] or values[-1] != round(values[-1], 6)
    is_new = values[-2] != values[-3] and steps[best] < steps[-1]
    is_same = values[-1] in (values[best], round(values[best], 4))
    return int(steps[best]) if is_same and is_telling and is_new else None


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
        return Curve(curve.name, curve.steps[~is_blank], values[~is_blank])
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
    return Curve(curve.name, curve.steps[is_new], curve.values[is_new])
