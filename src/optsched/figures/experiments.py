"""The figures of the deep-learning experiments. Each returns its figure and its numbers."""

from typing import Any

import numpy as np
import pandas as pd

from optsched.figures import fig1c
from optsched.figures.style import THEORY, ordered_colors, panels
from optsched.figures.sweep_panels import (
    best_curves,
    common_curves,
    draw_rate_sweep,
    log_axis,
    loss_name,
    mark_best,
    models_in,
    name_the_data,
    schedule_color,
    schedule_name,
    select,
    stack,
)
from optsched.scaling import fit_exponent
from optsched.training.analysis.optima import best_rates, scaling_laws, with_loss

Drawn = tuple[Any, pd.DataFrame]


def _horizon(steps: int) -> str:
    return f"T = {steps:,}"


def fig1(points: pd.DataFrame, best: pd.DataFrame, theory: pd.DataFrame) -> Drawn:
    """Loss against a constant rate, over horizons (above) and widths (below)."""
    models = models_in(points)
    figure, axes = panels(2, len(models) + 1, width=3.2, height=2.9)
    for column, (model, name) in enumerate(models.items()):
        over_horizons, over_widths = (
            [select(frame, model=model, part=part) for frame in (points, best)]
            for part in ("constant", "widths")
        )
        draw_rate_sweep(axes[0, column], over_horizons[0], over_horizons[1], "steps", _horizon)
        draw_rate_sweep(axes[1, column], over_widths[0], over_widths[1], "width", "width {}".format)
        title = f"({'a' if model == 'resnet' else 'b'}) {name}"
        axes[0, column].set_title(f"{title}, width {over_horizons[0]['width'].iloc[0]}")
        if over_widths[0].empty:
            axes[1, column].remove()
        else:
            axes[1, column].set_title(f"{title}, {_horizon(over_widths[0]['steps'].iloc[0])}")
    grid = axes[0, -1].get_gridspec()
    for unused in axes[:, -1]:
        unused.remove()
    features = figure.add_subplot(grid[:, -1])
    fig1c.draw_panel(features, theory)
    features.set_title("(c) random features, exact")
    name_the_data(figure, points)
    return figure, stack(final=points, best=best, random_features=theory)


def fig4(points: pd.DataFrame, best: pd.DataFrame, curves: pd.DataFrame) -> Drawn:
    """A row a model: loss over time, then final loss at a constant and at an annealed rate."""
    models, shown = models_in(points), {}
    figure, axes = panels(len(models), 3, width=3.2, height=2.9 if len(models) > 1 else 3.3)
    for row, (model, name) in zip(axes, models.items(), strict=True):
        letters = "abc" if model == "resnet" else "def"
        shown[model] = common_curves(select(curves, model=model), select(best, model=model))
        for panel, part, letter in zip(row[1:], ("constant", "annealed"), letters[1:], strict=True):
            sweep, optima = (select(frame, model=model, part=part) for frame in (points, best))
            schedule, shape = sweep[["schedule", "shape"]].iloc[0]
            label = schedule_name(schedule, shape)
            draw_rate_sweep(panel, sweep, optima, "steps", _horizon)
            panel.set_title(f"({letter}) {name}, {label}")
            lines = select(shown[model], schedule=schedule).groupby("steps")
            for index, (_, line) in enumerate(lines):
                style = {
                    "color": schedule_color(schedule, shape),
                    "label": None if index else label,
                }
                row[0].plot(line["step"], line["loss"], "o-", markevery=[-1], linewidth=1, **style)
        rate = "".join(f", rate {rate:g}" for rate in shown[model]["rate"][:1])
        _finish(row[0], f"({letters[0]}) {name}{rate}", "step", loss_name(sweep))
        limits = [panel.get_ylim() for panel in row[1:]]
        for panel in row[1:]:
            panel.set_ylim(np.min(limits), np.max(limits))
    name_the_data(figure, points)
    return figure, stack(final=points, best=best, over_time=pd.concat(shown.values()))


def fig9(points: pd.DataFrame, best: pd.DataFrame, curves: pd.DataFrame) -> Drawn:
    """The ResNet annealed for T^δ steps, against annealing throughout, by held-out loss."""
    points, curves = with_loss(points, "held_out"), with_loss(curves, "held_out")
    best = best_rates(points).merge(best[["schedule", "part"]].drop_duplicates())
    figure, ((over_time, over_rate, over_horizon),) = panels(1, 3, width=3.2, height=3.2)
    longest = points["steps"].max()
    # Annealing throughout comes last, as the limit δ = 1.
    points, best = (
        frame.assign(delta=frame["shape"].where(frame["schedule"] == "wsd", 1.0))
        for frame in (points, best)
    )
    shown = best_curves(curves, select(best, steps=longest))
    series = best.groupby(["delta", "schedule", "shape"])
    colors = [*ordered_colors(len(series) - 1), schedule_color("polynomial", 1)]
    names = {}
    for ((delta, schedule, shape), optima), color in zip(series, colors, strict=True):
        names[delta] = schedule_name(schedule, shape)
        style = {"color": color, "label": names[delta]}
        line = select(shown, schedule=schedule, shape=shape)
        over_time.plot(line["step"], line["loss"], **style)
        over_horizon.errorbar(optima["steps"], optima["best_loss"], optima["loss_error"], **style)
        mark_best(over_horizon, optima["steps"], optima["best_loss"], optima["on_edge"], color)
    at_longest = [select(frame, steps=longest) for frame in (points, best)]
    draw_rate_sweep(over_rate, at_longest[0], at_longest[1], "delta", names.__getitem__, colors)
    over_rate.set_title(f"(b) {_horizon(longest)}")
    title = rf"(a) a final anneal of $T^\delta$ steps, {_horizon(longest)}"
    _finish(over_time, title, "step", loss_name(points))
    over_time.set_xscale("linear")
    over_time.locator_params(axis="x", nbins=4)
    _finish_over_horizon(over_horizon, "(c) each at its best rate", f"final {loss_name(points)}")
    name_the_data(figure, points)
    return figure, stack(final=points, best=best, over_time=shown)


def experiment_fits(best: pd.DataFrame, fits: pd.DataFrame) -> Drawn:
    """The best rate and its loss against T, with the fitted power laws."""
    models = models_in(best)
    figure, axes = panels(len(models), 2, width=3.6, height=2.9 if len(models) > 1 else 3.3)
    best, fits = (frame[frame["schedule"] != "wsd"] for frame in (best, fits))
    for row, (model, name) in zip(axes, models.items(), strict=True):
        for panel, quantity in zip(row, ("best_rate", "best_loss"), strict=True):
            _draw_laws(panel, name, select(best, model=model), select(fits, model=model), quantity)
    name_the_data(figure, best)
    return figure, stack(best=best, fits=fits)


def cosine_floor(points: pd.DataFrame, best: pd.DataFrame, theory: pd.DataFrame) -> Drawn:
    """A cosine's best peak with and without a floor: measured (above), and predicted (below)."""
    figure, ((over_rate, measured), predicted) = panels(2, 2, width=3.9, height=3.0)
    name, lowest, fits = models_in(points)["lm"], points["shape"].min(), scaling_laws(best)
    sweep, optima = (select(frame, shape=lowest) for frame in (points, best))
    draw_rate_sweep(over_rate, sweep, optima, "steps", _horizon)
    over_rate.set_title(f"(a) {name}, {schedule_name('cosine', lowest)}")
    _draw_laws(measured, f"(b) {name}", best, fits, "best_rate")
    for panel, phase, letter in zip(predicted, ("hard", "easy"), "cd", strict=True):
        peaks = select(theory, phase=phase)
        _draw_predicted_peaks(panel, peaks)
        a, b = peaks[["a", "b"]].iloc[0]
        title = f"({letter}) random features, {phase} phase: $a={a:g}$, $b={b:g}$"
        _finish_over_horizon(panel, title, "best learning rate")
    predicted[0].sharey(predicted[1])
    predicted[1].set_ylim(theory["best_rate"].min() / 3, 1.3 * theory["best_rate"].max())
    log_axis(predicted[1].yaxis)
    name_the_data(figure, points)
    return figure, stack(final=points, best=best, fits=fits, random_features=theory)


def _draw_predicted_peaks(axes: Any, peaks: pd.DataFrame) -> None:
    for (floor, scale), line in peaks.groupby(["floor", "scale"]):
        label = f"{schedule_name('cosine', floor)}, {scale} horizons"
        if len(line) > 1:
            label += f": {_power(fit_exponent(line['steps'], line['best_rate']).exponent)}"
        style = {
            "color": schedule_color("cosine", floor),
            "marker": "s" if scale == "paper" else "o",
        }
        axes.plot(line["steps"], line["best_rate"], label=label, **THEORY | style)


def _power(exponent: float, uncertainty: float | None = None) -> str:
    spread = "" if uncertainty is None else rf" \pm {uncertainty:.2f}"
    return f"$T^{{{-exponent:z.2f}{spread}}}$"


def _draw_laws(
    axes: Any, title: str, best: pd.DataFrame, fits: pd.DataFrame, quantity: str
) -> None:
    """One model's `best_rate` or `best_loss` against T, with each schedule's power law."""
    for fit in select(fits, quantity=quantity).itertuples():
        optima = select(best, schedule=fit.schedule, shape=fit.shape)
        steps, color = optima["steps"], schedule_color(fit.schedule, fit.shape)
        error = optima["loss_error"]
        if quantity == "best_rate":
            error = optima["log_rate_error"] * optima["best_rate"]
        label = schedule_name(fit.schedule, fit.shape)
        if np.isfinite(fit.uncertainty):
            label += f": {_power(fit.exponent, fit.uncertainty)}"
        axes.errorbar(steps, optima[quantity], error, fmt=".", color=color, label=label)
        mark_best(axes, steps, optima[quantity], optima["on_edge"], color)
        axes.plot(steps, fit.prefactor * steps**-fit.exponent, **THEORY | {"color": color})
    ylabel = "best learning rate" if quantity == "best_rate" else f"best final {loss_name(best)}"
    _finish_over_horizon(axes, title, ylabel)
    if quantity == "best_rate":  # Room for the legend, above the error bars.
        axes.set_ylim(top=1.7 * axes.get_ylim()[1])


def _finish_over_horizon(axes: Any, title: str, ylabel: str) -> None:
    _finish(axes, title, "horizon T (steps)", ylabel)


def _finish(axes: Any, title: str, xlabel: str, ylabel: str) -> None:
    axes.set(title=title, xlabel=xlabel, ylabel=ylabel)
    # Where every run diverged there is nothing to scale or name.
    if any(np.isfinite(np.asarray(line.get_ydata(), float)).any() for line in axes.lines):
        log_axis(axes.xaxis)
        if "rate" in ylabel:
            log_axis(axes.yaxis)
        axes.legend()
