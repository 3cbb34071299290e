"""The batch ramp."""

from typing import Any

import pandas as pd

from optsched.asymptotics import exponents
from optsched.config.theory import Fig8
from optsched.figures.drawing import Drawing, plot_law, plot_slope
from optsched.figures.style import COLORS, EXCESS_LOSS, LABELS, panels

# Three curves nearly coincide, so later dots are smaller.
_DOTS = {"constant": 3.2, "optimal": 7.5, "ramp": 5, "joint": 2.4}


def draw(table: pd.DataFrame, section: Fig8) -> Drawing:
    """The figure, from the `table` that the study made for `section`."""
    figure, ((laws, losses), (rates, batches)) = panels(2, 2, width=3.5, height=2.7)
    facts, theory = {}, exponents(section.a, section.b)
    for strategy, rows in table.groupby("strategy", sort=False):
        final, run = (rows[rows["kind"] == kind] for kind in ("final", "trajectory"))
        fit = plot_law(laws, final["samples"], final["excess_loss"], strategy)
        laws.lines[-1].set_markersize(_DOTS[strategy])
        if strategy == "optimal":
            best = final
        last = run.iloc[-1]
        label = f"{LABELS[strategy]}, {last['steps']:,} steps"
        losses.loglog(run["step"], run["excess_loss"], color=COLORS[strategy], label=label)
        losses.plot(last["step"], last["excess_loss"], "o", color=COLORS[strategy])
        look: dict[str, Any] = {
            "color": COLORS[strategy],
            "linestyle": ":" if strategy == "constant" else "-",
        }
        look |= {"zorder": 3 if strategy == "constant" else 2, "label": LABELS[strategy]}
        rates.plot(run["step"] / run["steps"], run["lr"], **look)
        batches.semilogy(run["step"] / run["steps"], run["batch"], **look)
        facts[LABELS[strategy]] = (
            f"exponent {fit}; with {section.samples:,} samples, "
            f"{last['excess_loss']:.4e} in {last['steps']:,} steps"
        )
    label = f"theory's slope: {theory.optimal:.3f}"  # Set low, as three curves lie on it.
    plot_slope(laws, best["samples"], best["excess_loss"] / 2, theory.optimal, label)
    laws.set(title="(a) final loss", xlabel="samples", ylabel=EXCESS_LOSS)
    laws.set_ylim(bottom=laws.get_ylim()[0] / 10)
    laws.legend(title="exponent", loc="lower left", alignment="left")
    losses.set(title=f"(b) with {section.samples:,} samples", xlabel="step $t$", ylabel=EXCESS_LOSS)
    losses.set_ylim(bottom=losses.get_ylim()[0] / 12)
    losses.legend(loc="lower left")
    rates.set(title="(c) their rates", xlabel="$t/T$", ylabel=r"learning rate $\eta$")
    batches.set(title="(d) their batches", xlabel="$t/T$", ylabel="batch size $m$")
    batches.legend(loc="upper left")
    return Drawing(figure, table, facts)
