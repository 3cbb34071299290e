"""Judge runs that are under way: where each will end, and whether it has drifted."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from optsched.cautions import Caution, Severity, condensed, warn
from optsched.errors import InputError
from optsched.forecast.form import Form
from optsched.forecast.numerics.posterior import Loss, band, draws
from optsched.forecast.numerics.standing import Standing, standing
from optsched.forecast.results.status import RunStatus, Status, Verdict
from optsched.forecast.runs.from_logs import RunLike, comparable, with_losses
from optsched.forecast.runs.losses import mark_collapses
from optsched.forecast.runs.run import Run
from optsched.forecast.runs.under_way import (
    has_barely_begun,
    own_plan,
    read_under_way,
    unknown_plan,
)
from optsched.logs import LogOptions
from optsched.schedules.plan import open_plan
from optsched.schedules.schedule import Floats

MAX_RUNS = 1000

# The first steps of a run follow no model.
_SKIPPED_SHARE = 0.05
_MOST_LOSSES = 4000
# A run with less chance than this of ending lowest can be stopped.
_HOPELESS = 0.01
# The share of two like runs' remaining errors that they have in common.
_SHARED = 0.5
# A gap this wide, and this many deviations, is more than a forecast's error.
_FAR_OFF, _FAR_DEVIATIONS = 0.03, 3


@condensed()
def status(
    fit: Form,
    runs: RunLike | Sequence[RunLike],
    plan: RunLike | Sequence[RunLike] | None = None,
    *,
    parameters: float | Sequence[float] | None = None,
    batch: float | Sequence[float] | None = None,
    weight_decay: float | Sequence[float] | None = None,
    options: LogOptions | Sequence[LogOptions] | None = None,
) -> Status:
    """Whether each run is on track, where it will end, and its chance of ending lowest.

    Every argument after `runs` is given once for all of them, or as a list with one for each.

    Args:
        fit: A fit to logs or to a table.
        runs: The log so far of one run, or a list of up to 1,000: paths, frames or `Log`s.
        plan: The whole schedule: a plan, a `Schedule`, or a log of rates. By default it is what
            `options` state, or else the linear or cosine decay that the logged rates follow.
        parameters: The model's size, for a fit to a table. By default it is the plan's.
        batch: Likewise, the batch.
        weight_decay: Likewise, the weight decay.
        options: How to read the logs.

    Examples:
        ```python
        found = status(read_fit("fit.json"), "train.log", plan="plan.csv")
        print(found.verdict, found.loss)
        ```
    """
    logs = _listed(runs)
    if not 1 <= len(logs) <= MAX_RUNS:
        raise InputError(f"A status takes from 1 to {MAX_RUNS:,} logs, not {len(logs):,}.")
    given = {"parameters": parameters, "batch": batch, "weight_decay": weight_decay}
    columns = {"plan": _listed(plan), "options": _listed(options)}
    columns |= {name: list(np.ravel(np.array(x, dtype=object))) for name, x in given.items()}
    for name, values in columns.items():
        if len(values) not in (1, len(logs)):
            raise InputError(f"Give `{name}` once, or once for each of the {len(logs)} logs.")
    read, waiting, errors = [], [], []
    with condensed() as said:
        for i, log in enumerate(logs):
            try:
                read.append(_run(fit, log, **{k: v[i % len(v)] for k, v in columns.items()}))
            except InputError as error:
                # One bad log must not hide the others, and a run that has just begun is not bad.
                name = os.fspath(log) if isinstance(log, str | os.PathLike) else f"run {i + 1}"
                waiting.append(RunStatus(name, "too early"))
                errors += [(name, error)] * (not has_barely_begun(log))
    if errors and not read:
        raise errors[0][1]
    remedy = "It is listed as too early to judge."
    notes = [Caution("unread log", str(error), remedy, subject=name) for name, error in errors]
    found = judge_runs(fit, read)
    for each in found:
        notes += _cautions(fit, each)
    return Status((*found, *waiting), warn([*said(), *notes]), fit)


def judge_runs(fit: Form, runs: Sequence[Run]) -> list[RunStatus]:
    """The status of each of `runs`, which have their whole schedules, with the lowest first."""
    seen = [run for run in runs if len(run.losses)]
    runs = [*(mark_collapses(seen) if seen else []), *(run for run in runs if not len(run.losses))]
    healthy = [run for run in runs if not run.diverged]
    failed = [
        RunStatus(run.name, "diverged", _last_step(run), run.steps, can_stop=True, run=run)
        for run in runs
        if run.diverged
    ]
    if not healthy:
        return failed
    prior = fit.posterior(healthy)
    pairs = zip(healthy, prior.deviation, prior.noise_variance, strict=True)
    stands = [standing_of(fit, *each) for each in pairs]
    means = prior.mean + [each.shift for each in stands]
    deviations = np.array([each.deviation for each in stands])
    scale = deviations / prior.deviation
    shared = _SHARED * prior.covariance * np.outer(scale, scale)
    chances = _chances(means, shared + np.diag(deviations**2 - np.diag(shared)))
    losses = [Loss(*column) for column in band(means, deviations).T.tolist()]
    order = np.argsort(means, kind="stable")
    return [_status(healthy[i], stands[i], losses[i], float(chances[i])) for i in order] + failed


def standing_of(fit: Form, run: Run, deviation: float, noise_variance: float) -> Standing:
    """How `run` stands, if its final log loss had this `deviation` before it began."""
    last = _last_step(run)
    used = np.flatnonzero(run.loss_steps >= max(fit.first_step, 1))
    used = used[:: -(len(used) // _MOST_LOSSES + 1)][::-1]
    steps, expected, now = run.loss_steps[used], np.empty(0), deviation
    if len(steps):
        expected, now = fit.log_curve(run, steps), fit.curve_deviation(run, steps[-1:])[0]
    seen = steps, np.log(run.losses[used]), expected
    settled = max(run.warmup, _SKIPPED_SHARE * run.steps)
    return standing(*seen, (now, deviation), noise_variance, 1 - last / run.steps, settled)


def far_off(fit: Form, run: Run, offset: float | None) -> list[Caution]:
    """The warning that `run`, whose losses lie `offset` above the forecast, is not of this fit."""
    if offset is None or abs(offset) < _FAR_OFF:
        return []
    if abs(offset) < _FAR_DEVIATIONS * min(fit.posterior([run]).deviation[0], _FAR_OFF / 2):
        return []
    problem = f"The recent losses of {run.name} are {offset:+.0%} from the fit's forecast."
    remedy = "Check that it has the fitted runs' model, data and kind of loss."
    return [Caution("unlike the fitted runs", problem, remedy, subject=run.name)]


def _run(fit: Form, source: RunLike, plan: Any, options: LogOptions | None, **given: Any) -> Run:
    log = comparable(read_under_way(source, plan, options), fit.step_unit, fit.loss_kind)
    if (whole := own_plan(log)) is None:
        warn(unknown_plan(log))
    run = fit.run_of(whole or log.schedule, **(planned_settings(fit, plan) | _stated(given)))
    return with_losses(run, log)


def planned_settings(fit: Form, plan: Any) -> dict[str, Any]:
    """The size and weight decay that were saved with `plan`, as far as `fit` knows of them."""
    with suppress(InputError):  # A log of rates has none.
        saved = open_plan(plan)
        names = (name for name in fit.columns if name != "batch" or saved.schedule.batch is None)
        return _stated({name: getattr(saved, name, None) for name in names})
    return {}


def _stated(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if value is not None}


def _listed(given: Any) -> list[Any]:
    """A list of rates is one schedule."""
    is_list = isinstance(given, list | tuple) and not (given and isinstance(given[0], int | float))
    return list(given) if is_list else [given]


def _last_step(run: Run) -> int:
    return int(run.loss_steps.max(initial=0))


def _chances(means: Floats, covariance: Floats) -> Floats:
    worlds = draws(means, covariance)
    return np.bincount(worlds.argmin(axis=1), minlength=len(means)) / len(worlds)


def _status(run: Run, stands: Standing, loss: Loss, chance: float) -> RunStatus:
    drift = stands.drift
    verdict: Verdict = "drifting" if drift else "too early" if stands.is_early else "on track"
    return RunStatus(
        run.name,
        verdict,
        _last_step(run),
        run.steps,
        loss,
        None if stands.gap is None else float(np.expm1(stands.gap)),
        drift.since if drift else None,
        float(np.expm1(drift.rise)) if drift else None,
        chance,
        chance < _HOPELESS and not stands.is_early and _last_step(run) < run.steps,
        run,
    )


def _cautions(fit: Form, found: RunStatus) -> list[Caution]:
    if found.run is None or found.loss is None:
        return []
    # The run's own losses have answered the mild doubts about its forecast, and about its rate.
    doubts = [
        each.about(found.name, "")
        for each in fit.cautions(found.run)
        if each.severity > Severity.REMARK and (each.kind != "untried rate" or found.offset is None)
    ]
    return doubts + ([] if found.drift else far_off(fit, found.run, found.offset))
