"""The closed loop: the schedules that were compared, and their forecast and measured losses."""

from collections.abc import Mapping
from textwrap import fill

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from optsched.figures.style import COLORS, panels

_MODELS = {"resnet": "ResNet", "lm": "OLMo"}
_LABELS = {"optimal": "recommended", "linear": "tuned linear", "cosine": "tuned cosine"}


def draw(points: pd.DataFrame, own: Mapping[str, str] | None = None) -> Figure:
    """A row a model, from the numbers that `forecast.closed_loop.plotted` gives.

    `own` names the networks of the models that are a user's own experiment, and no stand-in.
    """
    figure, axes = panels(points["model"].nunique(), 2, width=3.4)
    for (rates, finals), (model, rows) in zip(
        axes, points.groupby("model", sort=False), strict=True
    ):
        for place, name in enumerate(_LABELS):
            drawn, color = rows[rows["schedule"] == name], COLORS[name]
            lr, forecast, seeds = (
                drawn[drawn["kind"] == kind] for kind in ("lr", "forecast", "seed")
            )
            rates.plot(lr["x"], lr["value"], color=color, label=_LABELS[name])
            spread = [forecast["value"] - forecast["low"], forecast["high"] - forecast["value"]]
            finals.errorbar(
                place - 0.15,
                forecast["value"],
                spread,
                fmt="s",
                mfc="white",
                color=color,
                capsize=2,
            )
            finals.plot(place + np.linspace(0.05, 0.25, len(seeds)), seeds["value"], "o", c=color)
        data = rows["data"].iloc[0]
        title = f"{_MODELS[model]} on stand-in data: {data}"
        if own and model in own:
            title = f"{own[model]} on {data}"
        rates.set_title(fill(title, 48), parse_math=False)
        rates.set(xlabel="step", ylabel="learning rate")
        rates.legend()
        finals.set(title="□ forecast, 90% interval   ● each seed", ylabel="final held-out loss")
        finals.set_xticks(range(len(_LABELS)), list(_LABELS.values()))
    return figure
