"""The pictures behind `optsched solve --plot` and `Solution.plot`."""

from typing import Any

from matplotlib.figure import Figure

from optsched.figures.style import COLORS, EXCESS_LOSS, LABELS, panels, save
from optsched.files.phrases import describe_excess
from optsched.files.results import PathLike
from optsched.model.evaluation import LossCurve
from optsched.schedules.grid import landmarks
from optsched.schedules.schedule import Schedule

_POINTS = 1000
# A run with fewer steps than this gets a dot for each.
_DOTTED_BELOW = 20
# A column that varies by more than this factor gets a logarithmic axis, if it is one of these.
_LOG_FROM_RANGE, _MAY_BE_LOG = 20, ("batch", "beta")
_COLUMN_LABELS = {
    "lr": r"learning rate $\eta$",
    "batch": "batch size",
    "beta": r"$\beta$ (1 − momentum)",
    "direct_lr": "rate on the fresh gradient",
    "average_weight": "weight in the average",
}


def draw_run(schedule: Schedule, curve: LossCurve | None) -> Figure:
    """A panel for each column of `schedule`, and one for its loss `curve`."""
    figure, (row,) = panels(1, len(schedule.columns) + (curve is not None), width=3.2, height=2.7)
    _plot_runs(row, {"optimal": (schedule, curve)})
    return figure


def draw_solution(runs: dict[str, tuple[Schedule, LossCurve]], path: PathLike) -> None:
    """Draw to `path` the `runs`: "optimal", and the families that it is compared with."""
    figure, (row,) = panels(1, 2 + len(runs["optimal"][0].columns), width=3.2, height=2.7)
    _rank(row[0], {name: float(curve.excess_loss[-1]) for name, (_, curve) in runs.items()})
    _plot_runs(row[1:], dict(runs))
    save(figure, path)


def _plot_runs(row: Any, runs: dict[str, tuple[Schedule, LossCurve | None]]) -> None:
    """On a `row` of axes, the columns that the "optimal" run has, and then the losses."""
    own = runs["optimal"][0].columns
    for name, (schedule, curve) in runs.items():
        first = name == "optimal"
        look = {"color": COLORS[name], "linewidth": 2 if first else 1, "zorder": 2 + first}
        look["marker"] = "o" if schedule.steps < _DOTTED_BELOW else ""
        rows = landmarks(len(schedule.lr), _POINTS)
        for axes, column in zip(row, own, strict=False):
            if column in schedule.columns:
                axes.plot(schedule.starts[rows], schedule.columns[column][rows], **look)
        if curve is not None:
            points = landmarks(len(curve.step), _POINTS)
            row[-1].plot(curve.step[points], curve.excess_loss[points], **look)
            row[-1].set(xlabel="step", ylabel=EXCESS_LOSS, yscale="log")
    for axes, (column, values) in zip(row, own.items(), strict=False):
        axes.set(xlabel="step", ylabel=_COLUMN_LABELS[column])
        if column in _MAY_BE_LOG and values.max() > _LOG_FROM_RANGE * values.min():
            axes.set_yscale("log")
        else:
            axes.set_ylim(bottom=0)


def _rank(axes: Any, finals: dict[str, float]) -> None:
    """A bar for each final loss, the lowest first. It is also the other panels' legend."""
    order, optimum = sorted(finals, key=finals.__getitem__), finals["optimal"]
    for row, name in enumerate(order):
        note = f"{finals[name]:.3g}"
        if name != "optimal" and optimum > 0:
            note += f", {describe_excess(finals[name] / optimum - 1, 'behind', 'times the loss')}"
        axes.barh(row, finals[name], height=0.4, color=COLORS[name])
        axes.annotate(note, (0, row - 0.2), (3, 2), textcoords="offset points", fontsize=7.5)
    axes.set_yticks(range(len(order)), [LABELS[name] for name in order])
    for tick, name in zip(axes.get_yticklabels(), order, strict=True):
        tick.set_color(COLORS[name])
    axes.set(xlabel=f"final {EXCESS_LOSS}", xlim=(0, None), ylim=(len(order) - 0.6, -0.7))
    axes.locator_params(axis="x", nbins=4)
