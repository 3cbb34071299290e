"""What the theory's studies have in common. Each is a `run(section)` that returns one table."""

import logging
from collections.abc import Iterable, Iterator
from typing import Any, Literal, TypeVar

import pandas as pd

from optsched.config.theory import Pair, Setting
from optsched.control import Solution, best_of_family, solve
from optsched.model import Model, PowerLaw, loss_curve
from optsched.schedules.grid import landmarks
from optsched.schedules.schedule import Schedule

Item = TypeVar("Item")
Strategy = Literal["constant", "power_law", "optimal"]
STRATEGIES: tuple[Strategy, ...] = ("constant", "power_law", "optimal")


def model_of(pair: Pair, setting: Setting, features: float | None = None) -> Model:
    """The model of a `pair` in a `setting`, with other `features` if they are given."""
    spectrum = PowerLaw(pair.a, pair.b, features or setting.features)
    return Model(spectrum, setting.noise, setting.batch)


def best_schedule(strategy: Strategy, model: Model, steps: int, lr_max: float | None) -> Solution:
    """The best schedule of a `strategy` for `model`, over `steps` and under `lr_max`."""
    if strategy == "optimal":
        return solve(model, steps, lr_max=lr_max)
    return best_of_family(strategy, model, steps, lr_max=lr_max)


def final_row(solution: Solution, **labels: Any) -> dict[str, Any]:
    """The row for the end of a `solution`'s run, with these `labels`."""
    return {
        "kind": "final",
        **labels,
        "steps": solution.schedule.steps,
        "excess_loss": solution.excess_loss,
        "peak": float(solution.schedule.lr.max()),
    }


def trajectory(schedule: Schedule, model: Model, **labels: Any) -> list[dict[str, Any]]:
    """Some hundreds of rows, with these `labels`, along the run of `schedule` on `model`.

    Each has the losses after `step` updates, and that last update.
    """
    curve = loss_curve(schedule, model)
    points = 1 + landmarks(len(curve.step) - 1)
    rows = [schedule.row_at(step - 1) for step in curve.step[points]]
    columns = {name: getattr(curve, name)[points] for name in vars(curve)}
    columns |= {name: values[rows] for name, values in schedule.columns.items()}
    table = pd.DataFrame({"kind": "trajectory", **labels, "steps": schedule.steps, **columns})
    return table.to_dict("records")


def logged(what: str, items: Iterable[Item]) -> Iterator[Item]:
    """The `items`, with each reported to the job's log under `what` as it starts."""
    listed = list(items)
    for number, item in enumerate(listed, 1):
        logging.getLogger("optsched").info("%s: %s (%d of %d)", what, item, number, len(listed))
        yield item
