"""Draw the pictures of docs/ideas.md: python docs/scripts/draw_ideas.py."""

from pathlib import Path

from matplotlib.figure import Figure

import optsched
from optsched.figures.style import COLORS, ordered_colors, panels, save

IMAGES = Path(__file__).parents[1] / "images"
STEPS = 3000


def model(b: float) -> optsched.Model:
    return optsched.Model(optsched.PowerLaw(a=3.5, b=b, features=1000), noise=0.5, batch=5)


def why_decay() -> Figure:
    hard = model(5)
    runs = {
        "a high rate": (optsched.Schedule([1.0] * STEPS), COLORS["constant"]),
        "a low rate": (optsched.Schedule([0.05] * STEPS), COLORS["cosine"]),
        "high, then decayed": (optsched.solve(hard, steps=STEPS).schedule, COLORS["optimal"]),
    }
    figure, grid = panels(1, 4, width=2.3, height=2.4)
    rate_axes, bias_axes, noise_axes, loss_axes = grid[0]
    for name, (schedule, color) in runs.items():
        curve = optsched.loss_curve(schedule, hard)
        look = {"color": color, "linestyle": "--" if "decayed" in name else "-"}
        rate_axes.plot(schedule.lr, label=name, **look)
        bias_axes.plot(curve.step, curve.bias, **look)
        noise_axes.plot(curve.step, curve.variance, **look)
        loss_axes.plot(curve.step, curve.excess_loss, **look)
    rate_axes.set(title="The rate", xlabel="step")
    rate_axes.legend(loc="center left")
    titles = ("What is not yet learnt", "+ the noise", "= the loss above its floor")
    for axes, title in zip(grid[0, 1:], titles, strict=True):
        axes.set(title=title, xlabel="step", yscale="log", ylim=(1e-3, 1.2))
    return figure


def phases() -> Figure:
    figure, grid = panels(1, 2, width=3.8, height=2.5)
    cases = {"Easy (a = 3.5, b = 2)": 2, "Hard (a = 3.5, b = 5)": 5}
    horizons = (1000, 10_000, 100_000)
    for axes, (title, b) in zip(grid[0], cases.items(), strict=True):
        for steps, color in zip(horizons, ordered_colors(len(horizons)), strict=True):
            best = optsched.solve(model(b), steps=steps).schedule
            axes.plot(best.starts / steps, best.lr, color=color, label=f"{steps:,} steps")
        axes.set(title=title, xlabel="share of the run", ylabel="best learning rate")
        axes.legend()
    return figure


if __name__ == "__main__":
    save(why_decay(), IMAGES / "why_decay.png")
    save(phases(), IMAGES / "phases.png")
