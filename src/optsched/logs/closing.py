"""Evaluations that are logged after a run's end, and need not be of its last step."""

import numpy as np

from optsched.logs import names
from optsched.logs.source import Placed, Source


def settle_closing(source: Source, placed: dict[str, Placed]) -> list[str]:
    """Correct them in `placed`, whose first series leads, and say what was done."""
    return _closing_evaluations(source, placed) + _reloaded_evaluations(source, placed)


def _closing_evaluations(source: Source, placed: dict[str, Placed]) -> list[str]:
    """Move a held-out loss that was logged after the run's end, by another count, to that end.

    litgpt gives it step 0, and LLaMA-Factory has given it the count and the total of its batches.
    """
    totals = source.columns.get("total_steps")
    lead_rows, lead_steps, _ = next(iter(placed.values()))
    notes = []
    for name, (rows, steps, _) in placed.items():
        is_last = len(rows) and len(lead_rows) and rows[-1] >= lead_rows[-1]
        if not is_last or not names.is_held_out(name) or len(lead_steps) < 3:
            continue
        logged = steps[-1]
        if logged and not (totals and totals.at(rows[-1:])[0] == logged < lead_steps[-1]):
            continue
        earlier = lead_steps[lead_rows < rows[-1]]
        if len(earlier) > 1 and earlier[-1] == earlier.max() > 0:
            steps[-1] = max(earlier[-1], steps.max())
            notes.append(
                f"In {source.path}, the last {name!r} is logged at step {logged:,} after the "
                "run's end, and is taken as the final loss."
            )
    return notes


def _reloaded_evaluations(source: Source, placed: dict[str, Placed]) -> list[str]:
    """Leave out a closing evaluation of the best checkpoint, which is not the last step's loss."""
    notes = []
    for name, (rows, steps, values) in placed.items():
        if not names.is_held_out(name) or len(values) < 3:
            continue
        best = int(np.argmin(values[:-1]))
        # A rounded loss may come back to its lowest by chance.
        is_telling = steps[-1] == steps[-2] or values[-1] != round(values[-1], 6)
        is_new = values[-2] != values[-3] and steps[best] < steps[-1]
        # Transformers prints the closing one to four decimals.
        if values[-1] in (values[best], round(values[best], 4)) and is_telling and is_new:
            placed[name] = rows[:-1], steps[:-1], values[:-1]
            notes.append(
                f"In {source.path}, the last {name!r} equals that of step {steps[best]:,}, as when "
                "the best checkpoint is loaded at the end; it is left out."
            )
    return notes
