"""The size and the length that spend a compute budget best, or reach a loss most cheaply."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import brentq

from optsched.errors import InputError
from optsched.forecast.counts import show_count
from optsched.forecast.form import Form
from optsched.forecast.numerics.posterior import Posterior, Z
from optsched.forecast.plans.space import Space, level_range
from optsched.forecast.results.whole_run import Range

# Sizes are scanned in steps of this much of their log, at most so many from the table's own ratio.
_SIZE_STEP, _MOST_STEPS = 0.35, 12
# A target is sought in steps of this factor, from the costliest run to this many times its cost.
_BUDGET_STEP, _FURTHEST = 4.0, 1e6


@dataclass(frozen=True)
class Budgets:
    """The runs of any size and length.

    Attributes:
        fit: What forecasts them.
        space: The choices for a size and a number of tokens.
        max_parameters: The largest size.
    """

    fit: Form
    space: Callable[[float, float], Space]
    max_parameters: float = math.inf

    def of_size(self, size: float, compute: float) -> Space:
        """The choices at about this `size`, with all the tokens that `compute` pays for."""
        size = min(max(round(float(f"{size:.3g}")), 1), self.max_parameters)
        return self.space(size, max(math.floor(compute / 6 / size), 1e-9))

    def best(self, compute: float) -> Space:
        """The choices at the size that ends lowest for this `compute`."""
        ratio = np.median([run.parameters / run.tokens for run in self.fit.stable])
        usual = min(math.sqrt(compute / 6 * ratio), self.max_parameters)
        refusals = []

        @cache
        def value(step: int) -> float:
            size = usual * math.exp(step * _SIZE_STEP)
            if abs(step) > _MOST_STEPS or not 1 <= size <= self.max_parameters * (1 + 1e-9):
                return math.inf
            try:
                return self.of_size(size, compute).nearly_best()[0]
            except InputError as error:  # That size needs too many steps, or too few.
                refusals.append(error)
                return math.inf

        nearest_first = sorted(range(-_MOST_STEPS, _MOST_STEPS + 1), key=abs)
        if (at := next((i for i in nearest_first if value(i) < math.inf), None)) is None:
            raise refusals[0] if refusals else InputError("`compute` is too little for any run.")
        while (lowest := min(range(at - 2, at + 3), key=value)) != at:
            at = lowest
        # Each fitted size lies a little off the trend, so the foot is that of a parabola.
        steps = [i for i in range(at - 2, at + 3) if value(i) < math.inf]
        foot = float(at)
        if steps[0] < at < steps[-1]:
            bend, slope, _ = np.polyfit(steps, list(map(value, steps)), 2)
            foot = float(np.clip(-slope / (2 * bend), at - 1, at + 1)) if bend > 0 else at
        elif at == steps[-1] and usual * math.exp((at + 1) * _SIZE_STEP) > self.max_parameters:
            return self.of_size(self.max_parameters * 1.01, compute)
        return self.of_size(usual * math.exp(foot * _SIZE_STEP), compute)

    def level(self, best: Space) -> dict[str, Range]:
        """The sizes, and so the tokens, that are level with `best` at its compute."""
        compute, spaces = 6 * best.parameters * best.tokens, {best.parameters: best}
        for factor in 2 ** np.linspace(-3, 3, 19):
            try:
                other = self.of_size(best.parameters * factor, compute)
            except InputError:
                continue
            spaces.setdefault(other.parameters, other)
        sizes = sorted(spaces)
        posterior = _posterior([spaces[size] for size in sizes])
        low, high = level_range(sizes, posterior, sizes.index(best.parameters))
        return {"parameters": (low, high), "tokens": (spaces[high].tokens, spaces[low].tokens)}


class Target:
    """The search for the least compute that reaches a loss.

    Args:
        fit: What forecasts the runs.
        space: The choices that spend a compute budget best.
    """

    def __init__(self, fit: Form, space: Callable[[float], Space]) -> None:
        self._costliest = max(run.compute for run in fit.stable)
        self._most = math.ceil(math.log(_FURTHEST, _BUDGET_STEP))
        self._space = cache(lambda step: space(self._costliest * _BUDGET_STEP**step))
        self._posterior = cache(lambda step: _posterior([self._space(step)]))

    def cheapest(self, log_loss: float) -> Space:
        """The choices at the least compute whose best cosine run is forecast at `log_loss`."""
        step, is_reached = self._crossing(log_loss, 0)
        if not is_reached:
            space, loss = self._space(step), math.exp(self._posterior(step).mean[0])
            raise InputError(
                f"No run within reach is forecast to end as low as `target_loss`: "
                f"{show_count(space.parameters)} parameters on {show_count(space.tokens)} tokens "
                f"end at {loss:.4g}. Ask for a higher loss, or lift a limit."
            )
        return self._space(step)

    def range(self, log_loss: float) -> tuple[Space, Space | None]:
        """The runs at which the two ends of the 90% interval reach `log_loss`, if the top does."""
        (least, _), (most, is_reached) = (self._crossing(log_loss, z) for z in (-Z, Z))
        return self._space(least), self._space(most) if is_reached else None

    def _crossing(self, log_loss: float, z: float) -> tuple[float, bool]:
        """The least step at which the forecast, `z` deviations up, is down to `log_loss`.

        If there is none, it is the step that comes nearest.
        """

        def excess(step: float) -> float:
            posterior = self._posterior(step)
            return float(posterior.mean[0] + z * posterior.deviation[0] - log_loss)

        def is_open(step: int) -> bool:
            try:
                return abs(step) <= self._most and math.isfinite(excess(step))
            except InputError:  # That budget needs too many steps, or too few.
                return False

        at = next((i for i in sorted(range(-self._most, 3), key=abs) if is_open(i)), 0)
        way = 1 if excess(at) > 0 else -1
        while is_open(at + way) and way * excess(at + way) > 0:
            if way > 0 and excess(at + 1) > excess(at):  # As when data is repeated too often.
                return at, False
            at += way
        if not is_open(at + way):
            return at, way < 0
        if z:  # An end of the range need not be exact.
            return at + way * excess(at) / (excess(at) - excess(at + way)), True
        return brentq(excess, at, at + way, xtol=0.004), True


def _posterior(spaces: list[Space]) -> Posterior:
    return spaces[0].fit.posterior([space.run(space.nearly_best()[1]) for space in spaces])
