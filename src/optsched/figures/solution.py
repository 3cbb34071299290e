"""The picture behind `optsched solve --plot`."""

from optsched.figures.style import COLORS, EXCESS_LOSS, LABELS, panels, save
from optsched.files.results import PathLike
from optsched.model.evaluation import LossCurve
from optsched.schedules.grid import landmarks
from optsched.schedules.schedule import Schedule


def draw_solution(runs: dict[str, tuple[Schedule, LossCurve]], path: PathLike) -> None:
    """`runs` holds "optimal" and the families that it is compared with."""
    optimal = runs["optimal"][0]
    extras = {"batch size": optimal.batch, r"$\beta$ (1 − momentum)": optimal.beta}
    shown = {label: values for label, values in extras.items() if values is not None}
    figure, grid = panels(1, 2 + len(shown), width=3.4, height=2.7)
    rates, losses = grid[0, 0], grid[0, -1]
    for name, (schedule, curve) in runs.items():
        first = name == "optimal"
        look = {"color": COLORS[name], "linewidth": 2 if first else 1, "zorder": 2 + first}
        look["marker"] = "o" if schedule.steps < 20 else ""
        rows, points = landmarks(len(schedule.lr), 1000), landmarks(len(curve.step), 1000)
        rates.plot(schedule.starts[rows], schedule.lr[rows], **look)
        label = f"{LABELS[name]}: {curve.excess_loss[-1]:.3g}"
        losses.plot(curve.step[points], curve.excess_loss[points], label=label, **look)
    rates.set(xlabel="step", ylabel=r"learning rate $\eta$", ylim=(0, None))
    losses.set(xlabel="step", ylabel=EXCESS_LOSS, yscale="log")
    losses.legend(title="final loss")
    for axes, (label, values) in zip(grid[0, 1:-1], shown.items(), strict=True):
        rows = landmarks(len(values), 1000)
        axes.plot(optimal.starts[rows], values[rows], color=COLORS["optimal"])
        axes.set(xlabel="step", ylabel=label, yscale="log")
    save(figure, path)
