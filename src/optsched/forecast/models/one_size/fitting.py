"""Fit the model to training logs."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from optsched.cautions import condensed, warn
from optsched.files.text import printable
from optsched.forecast.form import FittedRun
from optsched.forecast.models.one_size import advice
from optsched.forecast.models.one_size.estimation import estimate
from optsched.forecast.models.one_size.fit import Fit
from optsched.forecast.models.one_size.phase import judge_phase
from optsched.forecast.models.one_size.recursion import Parameters
from optsched.forecast.runs import from_logs
from optsched.forecast.runs.losses import divergences
from optsched.forecast.runs.run import Run
from optsched.logs.log import UPDATES
from optsched.schedules.schedule import Floats

_MOST_CORNERS = 200


@condensed()
def fit(logs: from_logs.LogLike | Iterable[from_logs.LogLike], *, warmup: int | None = None) -> Fit:
    """Fit one model to runs that differ only in their schedule, length and seed.

    Args:
        logs: One run, or up to 200. Each is a path, a DataFrame, a mapping of names to arrays, or
            a `Log`. Call `optsched.logs.read_logs` yourself for its other options.
        warmup: The updates of a linear warm-up that those files and frames do not show.

    Examples:
        ```python
        fitted = fit(["short_cosine.csv", {"step": steps, "lr": rates, "loss": losses}])
        ```
    """
    read = from_logs.as_logs(logs, warmup)
    step_unit = from_logs.shared_unit(read)
    read, loss_kind, best_step, notes = from_logs.losses_to_fit(read)
    runs = from_logs.finished_runs(read)
    warn(divergences(runs))  # Plans need not repeat these.
    found = estimate([run for run in runs if not run.diverged], step_unit == UPDATES)
    points = zip(found.runs, found.misses, strict=True)
    kept = tuple(_kept(run, None) if run.diverged else _kept(*next(points)) for run in runs)
    stable = [run.settings for run in kept if not run.diverged]
    unit = "steps" if step_unit == UPDATES else step_unit
    notes += [*advice.mismatches(found), *advice.unknowns(stable, len(stable) < len(runs), unit)]
    return Fit(
        Parameters(*found.vector.tolist()),
        judge_phase(found, int(np.median([run.warmup for run in stable])), unit),
        kept,
        min(int(run.loss_steps[0]) for run in found.runs),
        found.scatter,
        tuple(map(tuple, found.directions.tolist())),
        step_unit,
        loss_kind,
        best_step,
        warn(notes),
        found.prior,
        max((log.epochs for log in read if log.epochs and log.epochs > 1), default=None),
    )


def _kept(run: Run, misses: Floats | None) -> FittedRun:
    rates, name = run.schedule.lr, printable(run.name)
    peak = float(rates.max())
    warmup = int(run.schedule.starts[np.argmax(rates >= (1 - 1e-9) * peak)])
    # A ramp of W steps peaks at step W − 1 or at step W, by convention. W is usually round.
    warmup += warmup % 10 != 0
    ending = float(rates[-1]) / peak
    settings = run.settings._replace(batch=1.0, peak_lr=peak, warmup=warmup, ending=ending)
    if misses is None:
        return FittedRun(name, settings, diverged=True)
    corners = _corners(run.knots, run.lr / peak)
    shape = {name: getattr(run, name)[corners] for name in ("knots", "lr", "batch")}
    curve = replace(run, **shape, exact=None)
    error = float(np.mean(np.abs(np.expm1(misses)) * run.losses))
    return FittedRun(name, settings, False, run.final_loss, error, curve)


def _corners(knots: Floats, rates: Floats) -> list[int]:
    """A few of the `knots`, between which the `rates` are straight to a thousandth."""
    kept = sorted({0, len(knots) - 1})
    while len(kept) < _MOST_CORNERS:
        errors = np.abs(np.interp(knots, knots[kept], rates[kept]) - rates)
        if errors.max() < 1e-3:
            break
        kept = sorted([*kept, int(errors.argmax())])
    return kept
