"""Logs, fits and forecasts: the loss above; the rate, and what the model misses, below."""

from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from optsched.figures.style import LABELS, ordered_colors, panels, plain_ticks
from optsched.forecast import Forecast, Log

_MOST_POINTS = 1500
_MOST_LABELS = 12
_EARLY_SHARE = 1 / 8
_LOG_SPAN = 4
_WIDEST = 1.5  # A band wider than this factor may run off the enlarged panel.
_DISTINCT = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000")
_DOTS: dict[str, Any] = {"marker": ".", "linestyle": "", "alpha": 0.5, "markersize": 2.5}


def draw_curves(curves: Sequence[tuple[Log, Forecast]], title: str) -> Figure:
    """Each log's losses as dots, and its forecast as a line inside its 90% band.

    The first steps would squash the differences that matter, so the rest is shown again, enlarged.
    """
    figure, axes = panels(2, 2, width=4.0, height=2.6)
    (whole_axes, late_axes), (rate_axes, miss_axes) = axes
    late: list[Any] = []
    for (log, forecast), color in zip(curves, _colors(len(curves)), strict=True):
        order = np.argsort(forecast.step)
        step, loss = forecast.step[order], forecast.loss[order]
        line, dots = _thinned(len(step)), _thinned(len(log.steps))
        band = forecast.low[order][line], forecast.high[order][line]
        for loss_axes in (whole_axes, late_axes):
            loss_axes.plot(log.steps[dots], log.losses[dots], color=color, **_DOTS)
            loss_axes.plot(step[line], loss[line], color=color, lw=1, label=_label(log, curves))
        late_axes.fill_between(step[line], *band, color=color, alpha=0.15, linewidth=0)
        rows = _thinned(len(log.schedule.lr))
        rate_axes.plot(log.schedule.starts[rows], log.schedule.lr[rows], color=color)
        start = _EARLY_SHARE * forecast.steps
        scored = dots[log.steps[dots] >= start]
        miss = log.losses[scored] / np.interp(log.steps[scored], step, loss) - 1
        miss_axes.plot(log.steps[scored], miss, color=color, **_DOTS)
        final = forecast.final
        ends = [max(final.low, final.value / _WIDEST), min(final.high, final.value * _WIDEST)]
        late += [loss[step >= start], ends, log.losses[scored]]
    figure.suptitle(title, x=0.01, ha="left", fontsize=9.5)
    whole_axes.set_title("The whole run")
    loss_axis(whole_axes)
    if len(curves) <= _MOST_LABELS:
        whole_axes.legend(loc="upper right")
    low, high = _range(late)
    late_axes.set(title="After the first eighth, enlarged", ylabel="loss", ylim=(low, high))
    rate_axes.set(title="The schedule", ylabel="learning rate", ylim=(0, None))
    _finish_misses(miss_axes, any(len(log.steps) for log, _ in curves))
    unit = curves[0][0].step_unit
    for each in (rate_axes, miss_axes):
        each.set_xlabel("step" if unit == "updates" else unit)
    for each in axes.flat:
        each.set_xlim(whole_axes.get_xlim())
    return figure


def loss_axis(axes: Any) -> None:
    """Logarithmic where the early loss dwarfs the rest, and always labelled in plain numbers."""
    axes.set_ylabel("loss")
    low, high = axes.dataLim.intervaly
    if 0 < _LOG_SPAN * low < high:
        axes.set_yscale("log")
        if high < 1e3 * low:
            plain_ticks(axes.yaxis)


def _colors(count: int) -> Any:
    """Runs have no order, so a few get colours that are as far apart as can be."""
    return _DISTINCT[:count] if count <= len(_DISTINCT) else ordered_colors(count)


def _range(parts: list[Any]) -> tuple[float, float]:
    """All of every part but its spikes, with a margin."""
    finite = [values[np.isfinite(values)] for values in map(np.asarray, parts)]
    low = min(values.min() for values in finite if values.size)
    high = max(np.quantile(values, 0.995) for values in finite if values.size)
    margin = 0.06 * (high - low) or 0.01 * high
    return low - margin, high + margin


def _finish_misses(axes: Any, has_losses: bool) -> None:
    axes.set_title("Logged loss above the model's")
    if has_losses:
        axes.axhline(0, color="grey", linewidth=0.8, zorder=0)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    else:
        axes.set_yticks([])
        axes.text(0.5, 0.5, "no losses were logged", ha="center", transform=axes.transAxes)


def _thinned(count: int) -> Any:
    return np.unique(np.linspace(0, count - 1, min(count, _MOST_POINTS)).astype(int))


def _label(log: Log, curves: Sequence[tuple[Log, Forecast]]) -> str:
    path = PurePath(log.name)
    shared = sum(PurePath(other.name).name == path.name for other, _ in curves) > 1
    name = str(PurePath(*path.parts[-2:])) if shared else LABELS.get(log.name, path.name)
    # Matplotlib reads $ as mathematics, and hides a label that starts with an underscore.
    return " " + name.replace("$", r"\$")
