"""Averaging against decay, and what each loses when it does not know its horizon."""

from typing import Any

import numpy as np
import pandas as pd

from optsched.config.theory import Averaging, Pair
from optsched.control import best_of_family, own_family, solve
from optsched.control.tuning import FamilyName
from optsched.model import Model, loss_curve
from optsched.model.dynamics import Controls, Dynamics
from optsched.model.modes import compress
from optsched.schedules.families import tail_weights
from optsched.schedules.grid import block_lengths, midpoints
from optsched.studies.shared import final_row, logged, model_of, trajectory

_FAMILIES: tuple[FamilyName, ...] = ("constant", "tail_average", "exponential_average")
# Good to about 1e-3 in the loss.
_BLOCK_RATIO = 0.03


def run(section: Averaging) -> pd.DataFrame:
    """The study for `section`. "optimal" is the best decay, and "average" the joint optimum.

    Rows of the kind "limit" are for the other pairs, at the horizons that are extrapolated from.
    """
    rows, horizons = [], section.horizons.whole()
    for pair in section.own_and(section.claim_pairs):
        model, drawn = model_of(pair, section), pair in section.pairs().values()
        labels = {"phase": pair.phase, **pair.model_dump()}
        for steps in logged(str(pair), [t for t in horizons if drawn or t >= section.fit_from]):
            found = _optima(model, steps, section.lr_max)
            for family in _FAMILIES if drawn else ():
                found[family] = best_of_family(family, model, steps, lr_max=section.lr_max)
            kind = "final" if drawn else "limit"
            rows += [final_row(s, kind=kind, strategy=name, **labels) for name, s in found.items()]
        if drawn:
            for name, solution in _optima(model, section.steps, section.lr_max).items():
                rows += trajectory(solution.schedule, model, strategy=name, **labels)
            rows += [row | labels for row in _anytime(section, pair)]
    return pd.DataFrame(rows)


def _optima(model: Model, steps: int, lr_max: float) -> dict[str, Any]:
    return {
        "optimal": solve(model, steps, lr_max=lr_max),
        "average": solve(model, steps, lr_max=lr_max, optimize="lr,average"),
    }


def _anytime(section: Averaging, pair: Pair) -> list[dict[str, Any]]:
    """Single runs that must be good wherever they are stopped, beside runs made for each stop.

    Each minimises the mean, over log T, of its loss over that of the best decay for T.
    """
    model, marks = model_of(pair, section), np.array(section.anytime_horizons.whole())
    optima = [_optima(model, steps, section.lr_max) for steps in logged("anytime", marks.tolist())]
    losses = {name: np.array([each[name].excess_loss for each in optima]) for name in optima[0]}
    step = np.arange(1, marks[-1] + 1)
    best = np.exp(np.interp(np.log(step), np.log(marks), np.log(losses["optimal"])))
    weights = (step >= marks[0]) / (step * best)
    anytime = solve(model, int(marks[-1]), lr_max=section.lr_max, objective=weights)
    losses["anytime"] = loss_curve(anytime.schedule, model).excess_loss[marks]
    losses["anytime_average"] = _anytime_average(model, marks, losses["optimal"], section.lr_max)
    return [
        {"kind": "anytime", "strategy": name, "steps": steps, "excess_loss": loss}
        for name, values in losses.items()
        for steps, loss in zip(marks.tolist(), values, strict=True)
    ]


def _anytime_average(model: Model, marks: Any, best: Any, lr_max: float) -> Any:
    """The losses of one power law of rates, with the mean of a fixed share of the latest steps."""
    dynamics = Dynamics(compress(model.spectrum, lr_max * marks[-1], 1), model.noise_floor)

    def loss(steps: int, peak: float, exponent: float, share: float) -> float:
        lengths = block_lengths(steps, _BLOCK_RATIO)
        lr, inverse = peak * (midpoints(lengths) + 1) ** -exponent, np.full(len(lengths), 1.0)
        weights = tail_weights(lengths, max(share * steps, 1))
        return dynamics.loss(Controls(lr, inverse / model.batch, lengths, average_weight=weights))

    def losses(settings: dict[str, float]) -> Any:
        return np.array([loss(steps, **settings) for steps in marks.tolist()])

    bounds = {"peak": [lr_max / 100, lr_max], "exponent": [0, 1], "share": [0.01, 1]}
    tuned = own_family.search(
        lambda settings: float(np.log(np.mean(losses(settings) / best))),
        {name: np.array(ends, float) for name, ends in bounds.items()},
    )
    return losses(tuned.settings)
