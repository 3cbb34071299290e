"""Logs as they were read: each run's losses above its learning rate."""

from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from optsched.figures.style import COLORS, panels
from optsched.logs import Curve, Run
from optsched.logs.names import printed

_MOST_RUNS, _COLUMNS = 12, 3
_MOST_POINTS = 2000
_FITTED, _OTHER = COLORS["optimal"], COLORS["constant"]


def draw_runs(runs: Sequence[Run], fitted: Sequence[str | None]) -> Figure:
    """A pair of panels for each of the first 12 `runs`. `fitted` names each one's loss."""
    shown = min(len(runs), _MOST_RUNS)
    columns = min(shown, _COLUMNS)
    rows = -(-shown // columns)
    figure, axes = panels(2 * rows, columns, width=6.0 if columns == 1 else 3.8, height=2.1)
    for index in range(rows * columns):
        top = 2 * (index // columns)
        loss_axes, rate_axes = axes[top : top + 2, index % columns]
        if index >= shown:
            loss_axes.remove()
            rate_axes.remove()
            continue
        rate_axes.sharex(loss_axes)
        _draw_losses(loss_axes, runs[index], fitted[index])
        _draw_rates(rate_axes, runs[index])
    if len(runs) > shown:
        figure.suptitle(f"The first {shown} of {len(runs)} runs")
    return figure


def _draw_losses(axes: Any, run: Run, fitted: str | None) -> None:
    main = [run.losses.get(fitted or ""), run.held_out, run.training]
    curves = list(dict.fromkeys(filter(None, main)))[:2] or list(run.losses.values())[:2]
    for curve, color in zip(curves, (_FITTED, _OTHER), strict=False):
        label = _plain(curve.name) + (" (fitted)" if curve.name == fitted else "")
        steps, values = _thinned(curve.finite())
        style = ".-" if len(steps) < 100 else "-"
        axes.plot(steps, values, style, color=color, lw=1, label=label, zorder=-len(steps))
    values = np.concatenate([[], *(curve.finite().values for curve in curves)])
    if len(values) and 0 < 100 * values.min() < values.max():
        axes.set_yscale("log")
    title = " + ".join("/".join(PurePath(part).parts[-2:]) for part in run.name.split(" + "))
    axes.set(title=_plain(title[-45:]), ylabel="loss")
    if curves:
        axes.legend()
    else:
        _say(axes, "no losses")


def _draw_rates(axes: Any, run: Run) -> None:
    if run.schedule is not None:
        rebuilt = Curve("", run.schedule.starts, run.schedule.lr)
        axes.plot(*_thinned(rebuilt), color=_FITTED, lw=1, label="as used")
    if run.options.peak_lr is None:
        for rate in run.rates[:4]:
            axes.plot(
                *_thinned(rate), ".", ms=3, color="0.25", label=f"logged: {_plain(rate.name)}"
            )
    axes.set(xlabel=run.step_unit, ylabel="learning rate")
    if axes.lines:
        axes.set_ylim(bottom=0)
        axes.legend()
    else:
        _say(axes, "no rate was logged")


def _say(axes: Any, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", color="0.4", transform=axes.transAxes)
    axes.set_yticks([])


def _thinned(curve: Curve) -> tuple[Any, Any]:
    count = len(curve.steps)
    keep = np.linspace(0, count - 1, min(count, _MOST_POINTS)).astype(int)
    return curve.steps[keep], curve.values[keep]


def _plain(name: str) -> str:
    """Matplotlib reads $ as mathematics, and hides a label that starts with an underscore."""
    return " " + printed(name).replace("$", r"\$")
