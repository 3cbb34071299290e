"""Which settings some runs vary, and so which effects they can show."""

from collections.abc import Sequence

import numpy as np

from optsched.forecast.runs.blocks import Settings
from optsched.schedules.schedule import Floats

_WORDS = {
    "parameters": "the size",
    "tokens": "the number of tokens",
    "batch": "the batch",
    "rate": "the peak rate",
    "weight_decay": "the weight decay",
    "warmup": "the warm-up",
    "fullness": "the schedule's shape",
    "ending": "the final rate",
}
INPUTS = tuple(_WORDS)
# An input that spans less than this is not varied.
VARIED = 0.15
# Runs whose settings are this close are alike. Fullness spans little, so it needs a fine limit.
_ALIKE = 0.05


def inputs_of(runs: Sequence[Settings]) -> Floats:
    """A row for each of `runs`, with a column for each of `INPUTS`."""
    # A run that ends within its warm-up says nothing of the decay that it would have had.
    runs = [r._replace(fullness=0.5, ending=0) if r.warmup >= r.steps else r for r in runs]
    logged = [
        (r.parameters, r.tokens, r.batch, r.level, r.weight_decay + 0.03, r.warmup + 30)
        for r in runs
    ]
    return np.hstack([np.log(logged), [(r.fullness, r.ending) for r in runs]])


class Design:
    """Which settings the fitted `runs` vary.

    A ladder gives each size its own rate and batch. That does not show what another rate would do
    at the same size, so a setting counts as varied only apart from its trend with size and tokens.
    Those that are `unstated` are never varied.

    Attributes:
        assumed: The names, among `INPUTS`, of the settings that are not varied.
        ranges: The least and the largest size, tokens, batch and weight decay.
        warmup: The usual updates of warm-up.
    """

    def __init__(self, runs: Sequence[Settings], unstated: Sequence[str] = ()) -> None:
        self._inputs = inputs = inputs_of(runs)
        self._centre = inputs.mean(axis=0)
        self._slopes = np.zeros((2, len(INPUTS)))
        for column in range(1, len(INPUTS)):
            causes = [i for i in range(min(column, 2)) if np.ptp(inputs[:, i]) >= VARIED]
            if len(runs) > len(causes) + 1 and INPUTS[column] not in ("fullness", "ending"):
                centred = inputs - self._centre
                found = np.linalg.lstsq(centred[:, causes], centred[:, column], rcond=0.02)[0]
                self._slopes[causes, column] = found
        spreads = np.ptp(inputs - self._trend(inputs), axis=0)
        self.assumed = [
            name
            for i, name in enumerate(INPUTS)
            if name in unstated
            or spreads[i] < VARIED
            or (i > 0 and _follows_size(inputs[:, 0], inputs[:, i]))
        ]
        self.warmup = int(np.median([run.warmup for run in runs]))
        self.ranges = {
            name: (min(values := [getattr(run, name) for run in runs]), max(values))
            for name in ("parameters", "tokens", "batch", "weight_decay")
        }

    def leans_on(self, run: Settings) -> list[str]:
        """The assumed settings in which `run` is unlike the fitted runs."""
        inputs = inputs_of([run])
        away = dict(zip(INPUTS, np.abs(inputs - self._trend(inputs))[0], strict=True))
        if (np.abs(self._inputs - inputs).max(axis=1) < _ALIKE).any():
            return []
        limits = {"fullness": _ALIKE}
        return [name for name in self.assumed if away[name] > limits.get(name, VARIED)]

    def _trend(self, inputs: Floats) -> Floats:
        return self._centre + (inputs[:, :2] - self._centre[:2]) @ self._slopes


def _follows_size(sizes: Floats, values: Floats) -> bool:
    """Whether runs of one size always share their value, though some sizes have several runs."""
    groups = [values[sizes == size] for size in np.unique(sizes)]
    return len(groups) < len(values) and all(np.ptp(group) < VARIED for group in groups)


def in_words(names: Sequence[str]) -> str:
    """Some of `INPUTS`, as "the size, the batch or the warm-up"."""
    *others, last = (_WORDS[name] for name in names)
    return f"{', '.join(others)} or {last}" if others else last
