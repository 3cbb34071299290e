"""From folders of runs to a row for each, with the source of every value."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from optsched.errors import InputError
from optsched.files.results import PathLike, check_path
from optsched.logs.apply import families
from optsched.logs.assembly import completed
from optsched.logs.collection import CollectedRun, Collection
from optsched.logs.folders import Search, is_alone
from optsched.logs.log import Curve
from optsched.logs.options import LogOptions
from optsched.logs.reader import inspect_logs, named_runs, runs_of_file
from optsched.logs.run import Run
from optsched.logs.settings import meanings
from optsched.logs.settings.gathering import gather
from optsched.logs.settings.statements import Finding, Settings
from optsched.logs.source import CONSOLE, JSON_LINES, MLLOG, PATTERN, NotALogError

MOST_RUNS = 100_000
_MOST_LEVELS_UP = 4


@dataclass
class _Read:
    """As little of a run as its row needs, since there may be thousands."""

    log: Path
    label: str
    step_unit: str
    # The rates at a few hundred steps.
    rates: list[Curve]
    peak_lr: float | None
    stored: dict
    is_text: bool
    total: float | None
    first_step: int
    last_step: int
    interval: float
    final_loss: Finding
    is_held_out: bool
    # Why its logged rates make no schedule.
    obstacle: str | None


def collect_runs(
    paths: Sequence[PathLike],
    options: LogOptions | None = None,
    *,
    progress: Callable[[int], None] | None = None,
) -> Collection:
    """Find the runs in folders and logs, and read each one's settings.

    Nothing is unpickled or executed. A run that cannot be read is named in the result's warnings.

    Args:
        paths: Folders of runs, and logs.
        options: How to read every log.
        progress: Called with the number of runs that have been read so far.

    Raises:
        InputError: If no run is found.

    Examples:
        ```python
        collect_runs(["runs"]).save("runs.csv")
        ```
    """
    options, done = options or LogOptions(), Counter[str]()
    if options.lr_file is not None:
        raise InputError("`lr_file` is for one log, and cannot be given for a collection.")

    def read(log: Path) -> list[_Read]:
        found = []
        for run in named_runs(log, runs_of_file(log, options), options.run_name):
            found += [_condensed(log, completed(run))] if run.losses else []
            done["runs"] += 1
            if progress:
                progress(done["runs"])
        if not found:
            raise NotALogError(f"{log} has no losses, only rates.")
        return found

    search, runs, tops = Search(read, MOST_RUNS), [], set()
    with np.errstate(all="ignore"):
        for given in [paths] if isinstance(paths, str | Path) else paths:
            check_path("paths", given)
            if not (path := Path(given)).exists():
                raise InputError(f"Cannot read {path}: there is no such file or folder.")
            tops.add(path.parent if path.is_file() and is_alone(path) else path)
            runs += search.runs(path) if path.is_dir() else search.tried([path], search.failures)
        runs = _with_resumes(list({(r.log.resolve(), r.label): r for r in runs}.values()), options)
    if not runs:
        why = f" {search.failures[0]}" if search.failures else " Name the logs themselves."
        raise InputError(f"No run was found in {', '.join(map(str, paths[:3]))}.{why}")
    runs_below = Counter(folder for run in runs for folder in (run.log, *run.log.parents))
    rows = [
        _row(run, _homes(run.log, runs_below, tops), runs_below[run.log] > 1, options)
        for run in runs
    ]
    return Collection.of(rows, [str(error) for error in search.failures])


def _condensed(log: Path, run: Run) -> _Read:
    try:
        loss = run.loss()
        final = (
            Finding(float(loss.values[-1]), f"the last {loss.name!r}")
            if loss
            else Finding(None, "")
        )
    except InputError as error:
        loss, final = None, Finding(None, str(error).removeprefix(run.name).strip(" ."))
    steps = max(run.losses.values(), key=lambda curve: len(curve.steps)).steps
    rates = []
    if run.schedule is not None:
        at = run.rates[0].steps if run.rates and not run.options.schedule else run.schedule.starts
        at = at[at <= run.schedule.steps][:: len(at) // 400 + 1]
        rates = [Curve("", at, np.interp(at, run.schedule.starts, run.schedule.lr))]
    obstacle = run.obstacle if run.rates else None
    return _Read(
        log=log,
        label=run.label,
        step_unit=run.step_unit,
        rates=rates,
        peak_lr=run.peak_lr,
        stored=run.settings,
        is_text=run.format in (CONSOLE, PATTERN, JSON_LINES, MLLOG),
        total=run.total,
        first_step=int(steps[0]),
        last_step=run.last_step,
        interval=float(np.median(np.diff(steps))) if len(steps) > 1 else 1.0,
        final_loss=final,
        is_held_out=loss is not None and loss is run.held_out,
        obstacle=obstacle and obstacle.removeprefix(run.name).strip(" ."),
    )


def _with_resumes(runs: list[_Read], options: LogOptions) -> list[_Read]:
    """The logs of a run that was resumed are one row, which names their folder."""
    late = [run for run in runs if _starts_late(run)]
    for folder in dict.fromkeys(f for run in late for f in list(run.log.parents)[:2]):
        parts = [run for run in runs if folder in run.log.parents]
        if len(parts) > 1 and sum(not _starts_late(run) for run in parts) == 1:
            with suppress(InputError):
                if len(joined := inspect_logs([folder], options)) == 1:
                    last = max(parts, key=lambda run: run.last_step)
                    whole = replace(_condensed(folder, joined[0]), label="", stored=last.stored)
                    runs = [whole if r is last else r for r in runs if r is last or r not in parts]
    return runs


def _starts_late(run: _Read) -> bool:
    return (
        run.first_step > max(3 * run.interval, 0.2 * run.last_step)
        and run.first_step < run.last_step
    )


def _homes(log: Path, runs_below: Counter[Path], tops: set[Path]) -> list[Path]:
    """The folders around a log that hold no other run, so that their configs are its own."""
    homes = []
    for folder in [log, *log.parents][: _MOST_LEVELS_UP + 1]:
        if runs_below[folder] > 1:
            break
        homes += [folder] * folder.is_dir()
        if folder in tops:
            break
    saved = (
        sorted(homes[0].glob("checkpoint-*"), key=lambda f: (len(f.name), f.name)) if homes else []
    )
    return homes + saved[-1:]


def _row(run: _Read, homes: list[Path], is_shared: bool, options: LogOptions) -> CollectedRun:
    # Of several runs in one text, only the first is known to have printed what it opens with.
    is_later = run.is_text and is_shared and run.label != "#1"
    settings, problems = gather(
        run.log,
        run.stored,
        is_text=run.is_text and not is_later,
        homes=homes,
        opening_only=is_shared,
    )
    batch, unit = meanings.batch(settings)
    values = {
        "parameters": meanings.size(settings),
        "batch": batch,
        "weight_decay": meanings.weight_decay(settings),
        "optimizer": meanings.optimizer(settings),
        "final_loss": run.final_loss,
    }
    values |= _schedule(run, settings, options)
    notes = problems
    if is_later:
        notes.append("it follows another run in its log, so printed settings are not used")
    if _starts_late(run):
        notes.append(f"its log starts at step {run.first_step:,}, as after a resume")
    needed = ("schedule", "peak_lr")
    obstacle = None
    if run.step_unit != "updates":
        obstacle = f"counts {run.step_unit}, not updates; give `updates_per_step`"
    elif run.obstacle:
        obstacle = run.obstacle
    elif not run.rates and not all(values.get(name) for name in needed):
        obstacle = "logs no rates; fill in its schedule and peak_lr"
    elif not run.final_loss:
        obstacle = "has no one loss; give `loss_column`"
    label = run.label if is_shared else ""
    return CollectedRun(
        run.log, label, values, settings.others(), unit, run.is_held_out, notes, obstacle
    )


def _schedule(run: _Read, settings: Settings, options: LogOptions) -> dict[str, Finding]:
    """The run's length and schedule. What was logged outranks what was planned."""
    planned = meanings.schedule(settings)
    total = planned.pop("total_steps").value or run.total
    if run.step_unit != "updates":
        return {
            "steps": Finding(None, f"its log counts {run.step_unit}"),
            "peak_lr": planned["peak_lr"],
        }
    ends = [
        x
        for x in (run.total, total)
        if isinstance(x, float) and 0 <= x - run.last_step <= max(run.interval, 1)
    ]
    steps = Finding(float(run.last_step), "the last step of its log")
    if ends and ends[0] > run.last_step:
        steps = Finding(ends[0], "its planned length, which its log reaches")
    if planned["schedule"].value != "wsd":
        del planned["decay_fraction"]
    if planned["schedule"].value == "constant":
        del planned["min_lr"]
    elif planned["schedule"] and total != steps.value and not run.rates:
        plan = f"it was planned as {planned['schedule'].value} over"
        plan += (
            f" {total:,.0f} steps, and ends at {run.last_step:,}"
            if isinstance(total, float)
            else " an unknown length"
        )
        planned["schedule"] = Finding(None, plan)
    if not run.rates:
        return {"steps": steps, **planned}
    stated = {name: found.value for name, found in planned.items() if found}
    if families.is_followed(run.rates[0], int(steps.number), stated):
        return {"steps": steps, **planned}
    if isinstance(total, float) and families.is_followed(run.rates[0], int(total), stated):
        source = f"{planned['schedule'].source}, over {total:,.0f} steps"
        return {
            "steps": steps,
            "schedule": Finding(stated["schedule"], source),
            "peak_lr": planned["peak_lr"],
        }
    family = families.nearest(run.rates[0], int(steps.number))
    source = "`schedule`" if options.schedule else "its rates"
    return {
        "steps": steps,
        "schedule": Finding(
            family,
            source if family else "its logged rates follow no family, and are used as logged",
        ),
        "peak_lr": Finding(float(f"{run.peak_lr:.6g}"), source),
    }
