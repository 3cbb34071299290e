"""Logs, fits and forecasts: the loss above, and the learning rate below."""

from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from optsched.figures.style import COLORS, LABELS, ordered_colors, panels
from optsched.forecast import Forecast, Log

_MOST_POINTS = 1500
_MOST_LABELS = 12


def draw_curves(curves: Sequence[tuple[Log, Forecast]], title: str) -> Figure:
    """Each log's losses as dots, and its forecast as a line inside its 90% band."""
    figure, axes = panels(2, 1, width=6.4, height=2.7)
    loss_axes, rate_axes = axes[:, 0]
    shown: list[Any] = []
    for (log, forecast), color in zip(curves, ordered_colors(len(curves)), strict=True):
        color = COLORS.get(log.name, color)
        order = np.argsort(forecast.step)[_thinned(len(forecast.step))]
        step, dots = forecast.step[order], _thinned(len(log.steps))
        loss_axes.plot(log.steps[dots], log.losses[dots], ".", color=color, alpha=0.5, ms=2.5)
        loss_axes.plot(step, forecast.loss[order], color=color, lw=1, label=_label(log, curves))
        band = forecast.low[order], forecast.high[order]
        loss_axes.fill_between(step, *band, color=color, alpha=0.15, linewidth=0)
        rows = _thinned(len(log.schedule.lr))
        rate_axes.plot(log.schedule.starts[rows], log.schedule.lr[rows], color=color)
        # The first steps would squash the differences that matter.
        shown += [forecast.loss[forecast.step >= forecast.steps / 8], [forecast.final.low]]
        shown.append(log.losses[log.steps >= forecast.steps / 8])
    low, high = np.nanquantile(np.concatenate(shown), [0, 0.995])
    margin = 0.06 * (high - low) or 0.01 * high
    loss_axes.set(title=title, ylabel="loss", ylim=(low - margin, high + margin))
    rate_axes.set(xlabel="step", ylabel="learning rate", xlim=loss_axes.get_xlim())
    if len(curves) <= _MOST_LABELS:
        loss_axes.legend()
    return figure


def _thinned(count: int) -> Any:
    return np.unique(np.linspace(0, count - 1, min(count, _MOST_POINTS)).astype(int))


def _label(log: Log, curves: Sequence[tuple[Log, Forecast]]) -> str:
    path = PurePath(log.name)
    shared = sum(PurePath(other.name).name == path.name for other, _ in curves) > 1
    name = str(PurePath(*path.parts[-2:])) if shared else LABELS.get(log.name, path.name)
    # Matplotlib reads $ as mathematics, and hides a label that starts with an underscore.
    return " " + name.replace("$", r"\$")
