"""Rebuild the rate of every update, from the rates that were logged or stated."""

import numpy as np

from optsched.errors import InputError
from optsched.logs import names
from optsched.logs.apply import families
from optsched.logs.run import Run
from optsched.logs.source import distinct
from optsched.schedules import Schedule
from optsched.schedules.schedule import MAX_ROWS, MAX_STEPS, Counts, Floats

_STAIRS = 200_000
# No warm-up is as long as this share of a run.
_LATE = 0.2
_STATE_IT = "state the schedule with `schedule`, `peak_lr` and `warmup`"


def build_schedule(run: Run) -> Schedule:
    """The run's schedule. What had to be assumed is added to its warnings."""
    end = _length(run)
    if end > MAX_STEPS:
        raise InputError(
            f"{run.name} runs to {end:,} {run.step_unit}, past the limit of {MAX_STEPS:,} steps; "
            "if N of those make an update, give `updates_per_step` 1/N."
        )
    schedule = _stated(run, end) if run.options.schedule else _logged(run, end)
    if run.batch is None:
        return schedule
    latest = np.searchsorted(run.batch.steps, schedule.starts, side="right") - 1
    return Schedule(schedule.lr, run.batch.values[latest.clip(min=0)], lengths=schedule.lengths)


def _length(run: Run) -> int:
    if run.losses and (run.options.lr_file is not None or not run.rates):
        return max(run.last_step, 1)
    steps = run.rates[0].steps
    # With no losses, a rate at every step is a schedule, and its last row is an update too.
    is_schedule = not run.losses and len(steps) > 1 and bool((np.diff(steps) == 1).all())
    return max(run.last_step, int(steps[-1]) + is_schedule, 1)


def _stated(run: Run, end: int) -> Schedule:
    total = run.options.total_steps
    if total is None:
        total = round(run.total) if run.total and end <= run.total <= MAX_STEPS else end
        if run.options.schedule != "constant":
            why = "as the log states" if total > end else "its last logged step"
            run.warnings.append(
                f"The schedule of {run.name} is taken to end at step {total:,}, {why}; "
                "give another end with `total_steps`."
            )
    if total < end:
        raise InputError(f"`total_steps` is {total:,}, and {run.name} runs to step {end:,}.")
    whole = families.stated(run.options, total)
    run.planned = whole if total > end else None
    starts = whole.starts[whole.starts < end]
    schedule = Schedule(whole.lr[: len(starts)], lengths=np.diff(starts, append=end))
    for rate in run.rates[:1]:
        logged = rate.values * (run.options.peak_lr or 1 if names.is_multiplier(rate.name) else 1)
        gap = np.abs(np.interp(rate.steps, starts, schedule.lr) - logged).max() / whole.lr.max()
        agreement = f"they differ by up to {gap:.0%} of the peak" if gap > 0.02 else "they agree"
        run.warnings.append(
            f"The stated schedule replaces the rates that {run.name} logs as {rate.name!r}; "
            f"{agreement}."
        )
    return schedule


def _logged(run: Run, end: int) -> Schedule:
    steps, rates = _logged_rates(run)
    spacing = float(np.median(np.diff(steps))) if len(steps) > 1 else 1.0
    if end - steps[-1] > max(2 * spacing, 0.01 * end):
        run.warnings.append(
            f"{run.name} has no rate after step {steps[-1]:,}; the last is held until step {end:,}."
        )
    knots, values = _with_jumps(steps, rates)
    if lead := _lead_in(run, steps, rates, end, spacing):
        knots = np.concatenate([list(lead), knots])
        values = np.concatenate([list(lead.values()), values])
    if end <= MAX_ROWS:
        return Schedule(np.interp(np.arange(end), knots, values))
    even = np.linspace(0, end, _STAIRS).astype(np.int64)
    edges = distinct(np.append(even, knots[(knots > 0) & (knots < end)]))
    middles = (edges[:-1] + edges[1:] - 1) / 2
    return Schedule(np.interp(middles, knots, values), lengths=np.diff(edges))


def _logged_rates(run: Run) -> tuple[Counts, Floats]:
    if not run.rates:
        empty = [name for name in run.columns if names.is_rate(name)]
        lack = f"no values in its column {empty[0]!r}" if empty else "no learning rate"
        raise InputError(
            f"{run.name} has {lack} among {names.listed(run.columns)}; {_STATE_IT}, or name its "
            "column with `lr_column`, or the file that holds it with `lr_file`."
        )
    if len(run.rates) > 1:
        raise InputError(names.open_choice(run.name, [r.name for r in run.rates], "lr_column"))
    rate, peak = run.rates[0], run.options.peak_lr
    highest = rate.values.max()
    if run.losses and not highest > 0:
        raise InputError(
            f"{run.name} has a learning rate of 0 throughout, perhaps by rounding; {_STATE_IT}."
        )
    if names.is_multiplier(rate.name) and run.options.lr_column is None and peak is None:
        raise InputError(
            f"{run.name} logs only a multiplier of the rate, {rate.name!r}; "
            "give the rate that it multiplies with `peak_lr`."
        )
    if peak is None or names.is_multiplier(rate.name):
        return rate.steps, rate.values * (peak or 1)
    run.warnings.append(
        f"The rates of {run.name} peak at {highest:.3g}, and are scaled to peak at {peak:.3g}."
    )
    return rate.steps, rate.values * (peak / (highest or 1))


def _with_jumps(steps: Counts, rates: Floats) -> tuple[Counts, Floats]:
    """A change between two flat stretches is a jump, put at the row that first shows it."""
    flat = np.diff(rates) == 0
    jumps = 1 + np.flatnonzero(flat[:-2] & ~flat[1:-1] & flat[2:] & (np.diff(steps)[1:-1] > 1))
    after = jumps + 1
    return np.insert(steps, after, steps[after] - 1), np.insert(rates, after, rates[jumps])


def _lead_in(run: Run, steps: Counts, rates: Floats, end: int, spacing: float) -> dict[int, float]:
    """Rates for the steps before the first that was logged. A ramp starts from 0 at step −1."""
    first, rate, warmup = int(steps[0]), float(rates[0]), run.options.warmup
    rising = len(rates) > 1 and rates[1] > rate
    if first == 0:
        if warmup and not rising:
            run.warnings.append(
                f"{run.name} gives its rates from step 0, so `warmup` is not applied to it."
            )
        return {}
    is_late = first > max(2 * spacing, _LATE * end)
    resume = ", as after a resume (if so, give its earlier file too)" if is_late else ""
    opening = f"{run.name} starts at step {first:,}{resume}"
    is_cut = first > max(1, warmup or 0)
    if is_cut and (start := families.earlier_rates(steps, rates, warmup)):
        family, decay = start
        top, peak = next(iter(decay.items()))
        if warmup is None and first > 0.002 * run.last_step:
            ramp = f"after a warm-up of {top:,} steps" if top else "with no warm-up"
            run.warnings.append(
                f"{opening}. Its rates follow a {family} decay from {peak:.3g}, {ramp}, which is "
                "assumed before that; give another with `warmup`."
            )
        return ({-1: 0.0, top - 1: peak} if top else {}) | {t: decay[t] for t in decay if t < first}
    if warmup is not None:
        return {-1: 0.0, warmup - 1: rate} if 0 < warmup <= first else {-1: 0.0} if warmup else {}
    on_ramp = rising and first <= 2 * spacing
    if not on_ramp and first > max(1, min(2 * spacing, 0.01 * end)):
        assumed = "a ramp from 0" if rising else f"a steady rate of {rate:.3g}"
        run.warnings.append(
            f"{opening}, and {assumed} is assumed before it; "
            "give the length of the warm-up with `warmup` (0 if there was none)."
        )
    return {-1: 0.0} if rising else {}
