"""Loss curves: logs beside their forecasts, and runs under way inside their bands."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.ticker import PercentFormatter

from optsched.figures.forecasts import panel
from optsched.figures.forecasts.panel import ALARM, DOTS, PLAN, Panel
from optsched.forecast import Continuation, Forecast, Status
from optsched.forecast.form import Form
from optsched.forecast.numerics.posterior import Z, band
from optsched.forecast.results.base import show_loss
from optsched.forecast.results.status import RunStatus
from optsched.forecast.runs.run import Run
from optsched.schedules import Schedule
from optsched.schedules.grid import landmarks
from optsched.schedules.schedule import Counts, Floats

MOST_RUNS = 12

_MOST_POINTS = 900
# The first steps would squash the differences that matter.
_EARLY_SHARE = 1 / 8
# A band wider than this factor may run off the panel.
_WIDEST = 1.5


@dataclass(frozen=True)
class Trace:
    """A run's `schedule` and logged `losses`, and rows of its forecast and interval `at` steps."""

    name: str
    schedule: Schedule
    steps: Counts
    losses: Floats
    at: Counts
    bands: Floats

    @property
    def late(self) -> tuple[Counts, Floats]:
        """A sample of the logged losses after the first steps."""
        late = np.flatnonzero(self.steps >= _EARLY_SHARE * self.steps.max(initial=0))
        late = late[:: -(len(late) // _MOST_POINTS + 1)][::-1]
        return self.steps[late], self.losses[late]

    @property
    def gaps(self) -> Floats:
        """How far each of those lies above the forecast, as a share."""
        steps, losses = self.late
        return losses / np.interp(steps, self.at, self.bands[0]) - 1


def trace_of_run(fit: Form, run: Run) -> Trace:
    at = np.union1d(1 + landmarks(run.steps), run.loss_steps[:: len(run.losses) // 200 + 1])
    bands = band(fit.log_curve(run, at), fit.curve_deviation(run, at))
    return Trace(run.name, run.schedule, run.loss_steps, run.losses, at, bands)


def forecast_panels(found: Forecast) -> list[Panel]:
    order = np.argsort(found.step)
    order = order[landmarks(len(order), _MOST_POINTS)]
    bands = np.array([found.loss, found.low, found.high])[:, order]
    if (log := found.log) is None:
        rates = Schedule(np.interp(np.arange(found.steps), found.step[order], found.lr[order]))
        return trace_panels([Trace("", rates, order[:0], found.lr[:0], found.step[order], bands)])
    schedule = log.planned or log.schedule
    return trace_panels(
        [Trace(log.name, schedule, log.steps, log.losses, found.step[order], bands)]
    )


def trace_panels(traces: Sequence[Trace], unit: str = "step") -> list[Panel]:
    """The losses, the schedules, and what the model misses."""
    names = panel.short_names([trace.name for trace in traces])
    looks = [
        {"color": color, "label": panel.as_label(name)}
        for color, name in zip(panel.colors(len(traces)), names, strict=True)
    ]

    def losses(axes: Any) -> None:
        shown = []
        for trace, look in zip(traces, looks, strict=True):
            axes.plot(*trace.late, color=look["color"], **DOTS)
            shown += _draw_band(axes, trace.at, trace.bands, **look)
            shown.append(trace.late[1])
        _finish(axes, shown, unit)
        if 1 < len(traces) <= MOST_RUNS:
            axes.legend(loc="upper right")

    def schedules(axes: Any) -> None:
        for trace, look in zip(traces, looks, strict=True):
            panel.draw_schedule(axes, trace.schedule, **look)
        axes.set_xlabel(unit)

    def misses(axes: Any) -> None:
        for trace, look in zip(traces, looks, strict=True):
            axes.plot(trace.late[0], trace.gaps, color=look["color"], **DOTS)
        _finish_gaps(axes, unit)

    has_losses = any(len(trace.steps) for trace in traces)
    found = [
        Panel(
            "Loss: " + "logged, and " * has_losses + "forecast with its 90% band", _LOSSES, losses
        ),
        Panel(
            "The schedule" + "s" * (len(traces) > 1), "The learning rate at each step.", schedules
        ),
        Panel("Logged loss above the forecast", "Look for scatter about 0, with no trend.", misses),
    ]
    return found if has_losses else found[:2]


def status_panels(found: Status) -> list[Panel]:
    """Each run inside its band. Several are ranked first, and a single one is shown closer."""
    runs = [run for run in found.runs if run.run is not None]
    names = panel.short_names([run.name for run in runs])
    panels = [
        Panel(f"{name}: {run.verdict}", _UNDER_WAY, partial(_draw_status, found.fit, run))
        for name, run in list(zip(names, runs, strict=True))[:MOST_RUNS]
    ]
    if len(runs) == 1 and runs[0].offset is not None:
        gaps = partial(_draw_gaps, found.fit, runs[0])
        return [*panels, Panel("Logged loss above the first forecast", _GAPS, gaps)]
    ranked = [(name, run) for name, run in zip(names, runs, strict=True) if run.loss][:MOST_RUNS]
    if len(ranked) < 2:
        return panels or [Panel("No losses yet", "", lambda axes: axes.set_axis_off())]
    title, caption = "Final loss, and chance of being best", "Bars are 90% intervals."
    return [Panel(title, caption, partial(_draw_ranking, ranked)), *panels]


def continuation_panel(plan: Continuation) -> Panel:
    """The run so far, and its way to the end under `plan`."""
    fit = plan.forecaster()
    run = fit.run_of(plan.schedule, **plan.settings)
    if plan.run is not None:
        run = replace(run, loss_steps=plan.run.loss_steps, losses=plan.run.losses)
    found = run.name, "on track", plan.start, run.steps, plan.loss, plan.offset, plan.drift_since
    draw = partial(_draw_status, fit, RunStatus(*found, run=run))  # type: ignore[arg-type]
    return Panel("The run so far, and the rest", _UNDER_WAY, draw)


_LOSSES = "A line is a forecast, inside its 90% band. The first steps run off the top."
_UNDER_WAY = (
    "Dots are logged losses. Grey is what the fit forecast before the run began, and blue what it "
    "expects now, each with its 90% band."
)
_GAPS = "A steady gap is an error of the forecast. A gap that rises, and stays up, is a drift."


def _draw_status(fit: Form, status: RunStatus, axes: Any) -> None:
    assert status.run is not None
    trace = trace_of_run(fit, status.run)
    shown = _draw_band(axes, trace.at, trace.bands, color="#777777", label="first forecast")
    axes.plot(*trace.late, color="black", label="logged", **DOTS)
    if (loss := status.loss) is not None:
        if (ahead := trace.at >= status.step).sum() > 1:
            # The run leaves from where it stands, and ends where its status says.
            ends, at = [status.step, trace.at[-1]], trace.at[ahead]
            shifts = np.log1p(status.offset or 0), np.log(loss.value / trace.bands[0, -1])
            widths = 0, (np.log(loss.high / loss.value) / Z) ** 2
            mean = np.log(trace.bands[0, ahead]) + np.interp(at, ends, shifts)
            bands = band(mean, np.sqrt(np.interp(at, ends, widths)))
            _draw_band(axes, at, bands, color=PLAN, label=f"ends at {show_loss(loss)}")
        shown += [trace.late[1], np.minimum([loss.low, loss.high], _WIDEST * loss.value)]
    else:
        shown.append(np.minimum(trace.late[1], 2 * trace.bands[0, -1]))
    _mark_drift(axes, status)
    _finish(axes, shown, "step")
    axes.legend(loc="best")


def _draw_gaps(fit: Form, status: RunStatus, axes: Any) -> None:
    assert status.run is not None
    trace = trace_of_run(fit, status.run)
    axes.plot(trace.late[0], trace.gaps, color="black", **DOTS)
    _finish_gaps(axes, "step")
    if _mark_drift(axes, status):
        axes.legend(loc="best")


def _mark_drift(axes: Any, status: RunStatus) -> bool:
    if status.drift_since is not None:
        label = f"drifting since step {status.drift_since:,}"
        axes.axvline(status.drift_since, color=ALARM, linestyle="--", linewidth=1, label=label)
    return status.drift_since is not None


def _draw_ranking(ranked: Sequence[tuple[str, RunStatus]], axes: Any) -> None:
    for row, (_, run) in enumerate(ranked):
        assert run.loss is not None
        color = "#999999" if run.can_stop else ALARM if run.drift else PLAN
        axes.plot([run.loss.low, run.loss.high], [row, row], color=color, linewidth=2)
        axes.plot(run.loss.value, row, "o", color=color, markersize=5)
        text = "can stop" if run.can_stop else f"{run.chance_best:.0%}"
        axes.annotate(text, (run.loss.high, row), (4, 0), textcoords="offset points", va="center")
    axes.set_yticks(range(len(ranked)), [panel.as_label(name) for name, _ in ranked])
    axes.set(xlabel="final loss, with its 90% interval", ylim=(len(ranked) - 0.5, -0.5))
    axes.margins(x=0.25)
    axes.locator_params(axis="x", nbins=4)


def _draw_band(axes: Any, at: Counts, bands: Floats, **look: Any) -> list[Floats]:
    """Returns the values that the panel should show."""
    late = at >= _EARLY_SHARE * at[-1]
    axes.plot(at, bands[0], linewidth=1.1, **look)
    axes.fill_between(at, *bands[1:], color=look["color"], alpha=0.17, linewidth=0)
    final = bands[0, -1]
    return [bands[0, late], bands[1:, -1].clip(final / _WIDEST, final * _WIDEST)]


def _finish(axes: Any, shown: Sequence[Any], unit: str) -> None:
    panel.limit_losses(axes, shown)
    axes.set(xlabel=unit, ylabel="loss", xlim=(0, None))
    panel.step_ticks(axes)


def _finish_gaps(axes: Any, unit: str) -> None:
    axes.axhline(0, color="grey", linewidth=0.8, zorder=0)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel=unit, xlim=(0, None))
    panel.step_ticks(axes)
