"""What `optsched inspect` shows: each run as a JSON record, and as text for people."""

from collections.abc import Sequence
from dataclasses import replace
from textwrap import indent
from typing import Any

import numpy as np

from optsched.errors import InputError
from optsched.files.display import Grid, as_text
from optsched.logs import names
from optsched.logs.log import Curve
from optsched.logs.reading import ASSUMED, Reading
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
        if (names.loss_rank(loss.name) or 0) > 2 and not run.loss_is_fixed:
            notes[run] += filter(None, [run.choice_of(loss)])
        if not np.isfinite(loss.values[-1]) and np.isfinite(loss.values).mean() > 0.5:
            notes[run].append(f"The loss of {run.name} ends in NaN or infinity, as if it diverged.")
    return [_record(run, chosen.get(run), notes[run]) for run in runs]


def describe_runs(records: Sequence[Record]) -> str:
    """The records as text, without their warnings."""
    return "\n\n".join(map(_describe, records))


def fitted_reading(run: Run, loss: str | None) -> Reading:
    """The run's reading, with the `loss` that a fit to all the runs would turn to."""
    if run.loss_is_fixed or loss == run.reading.loss:
        return run.reading
    return replace(run.reading, loss=None).decide(
        ASSUMED, "it suits a fit to these runs", loss=loss
    )


def _decisions(reading: Reading) -> Record:
    grounds = reading.grounds
    return {
        name: {"value": value, "basis": grounds[name][0], "reason": grounds[name][1]}
        for name, value in reading.decisions.items()
    }


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        value = [f"{name} × {ratio:g}" for name, ratio in value.items()]
    return (
        f"{value:,.10g}"
        if isinstance(value, float)
        else ", ".join(value)
        if isinstance(value, list)
        else str(value)
    )


def _losses(run: Run, loss: Curve) -> Losses:
    return Losses(run.name, loss, run.training, run.held_out, run.loss_is_fixed, run.step_unit)


def _record(run: Run, loss: Curve | None, notes: list[str]) -> Record:
    curves = [loss.finite()] if loss and len(loss.finite().steps) else [*run.losses.values()]
    steps = np.concatenate([curve.steps[[0, -1]] for curve in curves or run.rates])
    return {
        "name": run.name,
        "format": run.format,
        "step_unit": run.step_unit,
        "first_step": int(steps.min()),
        "last_step": int(steps.max()),
        "peak_lr": run.peak_lr,
        "warnings": notes,
        "series": {name: _series(curve.finite()) for name, curve in run.losses.items()},
        "loss": loss and loss.name,
        "reading": _decisions(fitted_reading(run, loss.name if loss else None)),
        "rate": run.rates[0].name if len(run.rates) == 1 and not run.options.schedule else None,
    }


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
    peak, rate = record["peak_lr"], record["rate"]
    origin = f", from {names.printed(rate)}" if rate else ""
    steps = f"{record['first_step']:,} to {record['last_step']:,}, in {record['step_unit']}"
    decided = record["reading"]
    unit = decided.get("updates_per_step", decided.get("step_unit", {}))
    steps += " (assumed)" * (unit.get("basis") == ASSUMED)
    facts = [("format", record["format"]), ("steps", steps)]
    facts.append(("peak rate", "not known" if peak is None else f"{peak:.4g}{origin}"))
    series = sorted(record["series"].items(), key=lambda item: item[0] != record["loss"])
    rows = []
    for name, found in series[:_MOST_SERIES_SHOWN]:
        counts = [f"{found[key] or 0:,}" for key in ("count", "first_step", "last_step")]
        last = "" if found["last"] is None else f"{found['last']:.5g}"
        rows.append([names.printed(name), *counts, last, "<- fitted" * (name == record["loss"])])
    parts: list[str | Grid] = [Grid((), facts)]
    parts += [Grid(("loss", "count", "first step", "last step", "last"), rows)] * bool(rows)
    if len(series) > _MOST_SERIES_SHOWN:
        parts.append(f"and {len(series) - _MOST_SERIES_SHOWN} more, which --json lists")
    rows = [[name, _shown(x["value"])[:60], x["basis"], x["reason"]] for name, x in decided.items()]
    parts.append(Grid(("reading", "value", "basis", "reason"), rows))
    return record["name"] + "\n" + indent("\n".join(as_text([part]) for part in parts), "  ")
