"""What `optsched inspect` shows: each run as a JSON record, and as text for people."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from optsched.errors import InputError
from optsched.logs import names
from optsched.logs.log import Curve
from optsched.logs.run import Run
from optsched.logs.suitability import Losses, judge

_MOST_SERIES_SHOWN = 12
Record = dict[str, Any]


def run_records(runs: Sequence[Run]) -> list[Record]:
    """A record for each run. Its `loss` is the one that a fit to all of `runs` would use."""
    notes = {run: [*run.warnings, *filter(None, [run.obstacle])] for run in runs}
    chosen: dict[Run, Curve] = {}
    for run in runs:
        try:
            if loss := run.loss():
                chosen[run] = loss
            else:
                notes[run].append(f"{run.name} has no losses, only rates.")
        except InputError as error:
            notes[run].append(str(error))
    for run, verdict in zip(
        chosen, judge([_losses(*pair) for pair in chosen.items()]), strict=True
    ):
        chosen[run] = loss = run.losses[verdict.curve.name]
        notes[run] += verdict.notes
        if (names.loss_rank(loss.name) or 0) > 2 and run.options.loss_column is None:
            notes[run] += filter(None, [run.choice_of(loss)])
        if not np.isfinite(loss.values[-1]) and np.isfinite(loss.values).mean() > 0.5:
            notes[run].append(f"The loss of {run.name} ends in NaN or infinity, as if it diverged.")
    return [_record(run, chosen.get(run), notes[run]) for run in runs]


def describe_runs(records: Sequence[Record]) -> str:
    """The records as text, without their warnings."""
    return "\n\n".join(map(_describe, records))


def _losses(run: Run, loss: Curve) -> Losses:
    is_fixed = run.options.loss_column is not None
    return Losses(run.name, loss, run.training, run.held_out, is_fixed, run.step_unit)


def _record(run: Run, loss: Curve | None, notes: list[str]) -> Record:
    curves = [loss.finite()] if loss and len(loss.finite().steps) else [*run.losses.values()]
    steps = np.concatenate([curve.steps[[0, -1]] for curve in curves or run.rates])
    return {
        "name": run.name,
        "format": run.format,
        "step_unit": run.step_unit,
        "first_step": int(steps.min()),
        "last_step": int(steps.max()),
        "peak_lr": _peak(run),
        "warnings": notes,
        "series": {name: _series(curve.finite()) for name, curve in run.losses.items()},
        "loss": loss and loss.name,
        "rate": run.rates[0].name if len(run.rates) == 1 and not run.options.schedule else None,
    }


def _peak(run: Run) -> float | None:
    if run.schedule is None:
        return None
    is_as_logged = run.rates and run.options.peak_lr is None
    return float(max(run.schedule.lr.max(), run.rates[0].values.max() if is_as_logged else 0))


def _series(curve: Curve) -> Record:
    if not len(curve.steps):
        return {"count": 0, "last": None, "first_step": None, "last_step": None}
    return {
        "count": len(curve.steps),
        "last": float(curve.values[-1]),
        "first_step": int(curve.steps[0]),
        "last_step": int(curve.steps[-1]),
    }


def _describe(record: Record) -> str:
    peak = "not known" if record["peak_lr"] is None else f"{record['peak_lr']:.4g}"
    origin = (
        f", from {names.printed(record['rate'])}" if record["rate"] and record["peak_lr"] else ""
    )
    lines = [
        record["name"],
        f"  format     {record['format']}",
        f"  steps      {record['first_step']:,} to {record['last_step']:,}, "
        f"in {record['step_unit']}",
        f"  peak rate  {peak}{origin}",
    ]
    series = sorted(record["series"].items(), key=lambda item: item[0] != record["loss"])
    rows = [["loss", "count", "first step", "last step", "last", ""]]
    for name, found in series[:_MOST_SERIES_SHOWN]:
        counts = [f"{found[key] or 0:,}" for key in ("count", "first_step", "last_step")]
        last = "" if found["last"] is None else f"{found['last']:.5g}"
        rows.append([names.printed(name), *counts, last, "<- fitted" * (name == record["loss"])])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows if series else []:
        lines.append(
            "  ".join(["", name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
        )
    if len(series) > _MOST_SERIES_SHOWN:
        lines.append(f"  and {len(series) - _MOST_SERIES_SHOWN} more, which --json lists")
    return "\n".join(lines)
