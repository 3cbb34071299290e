"""The picture behind `optsched solve --plot`."""

from typing import Any

from optsched.figures.style import COLORS, EXCESS_LOSS, LABELS, panels, save
from optsched.files.phrases import describe_excess
from optsched.files.results import PathLike
from optsched.model.evaluation import LossCurve
from optsched.schedules.grid import landmarks
from optsched.schedules.schedule import Schedule

_POINTS = 1000
# A run with fewer steps than this gets a dot for each.
_DOTTED_BELOW = 20
# A batch or β that varies by more than this factor gets a logarithmic axis.
_LOG_FROM_RANGE = 20


def draw_solution(runs: dict[str, tuple[Schedule, LossCurve]], path: PathLike) -> None:
    """Draw to `path` the `runs`: "optimal", and the families that it is compared with."""
    optimal = runs["optimal"][0]
    extras = {"batch size": optimal.batch, r"$\beta$ (1 − momentum)": optimal.beta}
    shown = {label: values for label, values in extras.items() if values is not None}
    figure, grid = panels(1, 3 + len(shown), width=3.2, height=2.7)
    finals, rates, *others, losses = grid[0]
    _rank(finals, {name: float(curve.excess_loss[-1]) for name, (_, curve) in runs.items()})
    for name, (schedule, curve) in runs.items():
        first = name == "optimal"
        look = {"color": COLORS[name], "linewidth": 2 if first else 1, "zorder": 2 + first}
        look["marker"] = "o" if schedule.steps < _DOTTED_BELOW else ""
        rows, points = landmarks(len(schedule.lr), _POINTS), landmarks(len(curve.step), _POINTS)
        rates.plot(schedule.starts[rows], schedule.lr[rows], **look)
        losses.plot(curve.step[points], curve.excess_loss[points], **look)
    rates.set(xlabel="step", ylabel=r"learning rate $\eta$", ylim=(0, None))
    losses.set(xlabel="step", ylabel=EXCESS_LOSS, yscale="log")
    for axes, (label, values) in zip(others, shown.items(), strict=True):
        rows = landmarks(len(values), _POINTS)
        axes.plot(optimal.starts[rows], values[rows], color=COLORS["optimal"])
        wide = values.max() > _LOG_FROM_RANGE * values.min()
        axes.set(xlabel="step", ylabel=label, yscale="log" if wide else "linear")
    save(figure, path)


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
