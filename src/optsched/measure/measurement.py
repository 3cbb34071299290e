"""What `at_checkpoint` measured, and the forecasts that follow from it. None of it needs torch."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from optsched.errors import DivergenceError, InputError, check_count, check_number
from optsched.files.display import Grid, Report, Shown
from optsched.files.results import PathLike, check_path, provenance, read_json, write_json
from optsched.schedules import Schedule, ScheduleLike, as_schedule, linear
from optsched.schedules.families import DECAYS
from optsched.schedules.schedule import MAX_ROWS, Floats

_MASSES = ("eigenvalues", "force", "gradient", "noise")
# A cooldown is a broken line through these shares of its length, which crowd at both ends.
_KNOTS = (1 - np.cos(np.linspace(0, np.pi, 13))) / 2
_NINETY_PERCENT = 1.645
# The standard error of a quadratic, as a share of the fall and of the noise that it forecasts. It
# was set on the laptop's ResNet and transformer. Modes too slow to be seen have one of their own.
_QUADRATIC_ERROR, _UNSEEN_ERROR = 0.11, 0.5


@dataclass(frozen=True, eq=False, repr=False)
class Measurement(Shown):
    """A network's loss near a checkpoint, as a quadratic with noisy gradients.

    Rates are those of the optimizer's first parameter group. Its scaling is folded into the
    weights, so a mode relaxes by its eigenvalue times the rate at each step.

    Attributes:
        eigenvalues: A grid over the Gauss-Newton matrix's spectrum, the largest first.
        force: At each, the square of what moves the weights: the mean gradient and weight decay.
        gradient: At each, the product of that force with the mean gradient.
        noise: At each, the variance of one update's gradient.
        loss: The mean loss of the batches at the checkpoint.
        rate: The optimizer's rate at the checkpoint.
        momentum: Its momentum, or Adam's β₁.
        direct: The share of an update that bypasses the momentum, as in Nesterov's.
        decay: Its weight decay, averaged over the weights.
        reach: The slowest modes that were seen have eigenvalues of about 1/`reach`.
        batches: How many updates' worth of examples the mean gradient was taken over.
        noise_per_curvature: A typical mode's noise, over its eigenvalue.
        optimizer: The optimizer's name.
    """

    eigenvalues: Floats
    force: Floats
    gradient: Floats
    noise: Floats
    loss: float
    rate: float
    momentum: float
    direct: float
    decay: float
    reach: float
    batches: int
    noise_per_curvature: float
    optimizer: str

    def loss_change(self, rates: ScheduleLike) -> float:
        """The forecast change in loss after further steps at these rates. A gain is negative.

        Args:
            rates: A rate for each further step, a `Schedule`, or a schedule file.

        Raises:
            DivergenceError: The forecast loss blows up.
        """
        return self._change(_rates(rates))

    def interval(self, rates: ScheduleLike) -> tuple[float, float]:
        """A 90% interval for the change in loss that one real run at these `rates` will show."""
        rates = _rates(rates)
        moved, fall, jitter = self._follow(rates)
        per_mode = self.noise_per_curvature * self.eigenvalues
        # The gradient was sampled, and so are the examples that the run will see.
        sampled = float(per_mode @ (self.force * moved**2)) * (2 / self.batches + 1 / len(rates))
        sampled += float(per_mode @ (self.noise * moved**2)) / self.batches**2
        # The noise was probed along one random vector, and the run ends at another.
        probed = 4 * float(per_mode @ (jitter**2 / np.maximum(self.noise, 1e-300)))
        unseen = self.eigenvalues * self.reach < 1
        size = np.abs(fall) + jitter
        shape = (_QUADRATIC_ERROR * size.sum()) ** 2 + (_UNSEEN_ERROR * size[unseen].sum()) ** 2
        change, half = self._change(rates), _NINETY_PERCENT * math.sqrt(sampled + probed + shape)
        return max(change - half, -self.loss), change + half

    def best_cooldown(self, steps: int, *, lr_max: float | None = None) -> Schedule:
        """The rates, never rising, with the lowest forecast loss after `steps` further steps.

        Args:
            steps: The number of further updates, at most a million.
            lr_max: The cap on the rate. The default is the rate at the checkpoint.
        """
        from scipy.optimize import minimize

        steps = check_count("steps", steps, at_most=MAX_ROWS)
        if lr_max is None and self.rate == 0:
            raise InputError("The rate at the checkpoint was 0, so give `lr_max`.")
        cap = self.rate if lr_max is None else check_number("lr_max", lr_max, above=0)
        progress = np.arange(steps) / steps
        size = float(np.abs(self.gradient) @ np.minimum(1 / self.eigenvalues, cap * steps))

        def cooldown(ratios: Floats) -> Floats:
            return cap * np.interp(progress, _KNOTS, np.cumprod(ratios))

        def score(rates: Floats) -> float:
            try:
                return math.asinh(self._change(rates) / (size or self.loss))
            except DivergenceError:
                return math.inf

        peak = min(0.5 ** np.arange(30), key=lambda share: score(share * cap * (1 - progress)))
        heights = peak * (1 - 0.99 * _KNOTS)
        start = heights / np.append(1, heights[:-1])
        found = minimize(
            lambda ratios: min(score(cooldown(ratios)), 100),
            start,
            method="L-BFGS-B",
            bounds=[(0, 1)] * len(start),
            options={"maxiter": 40, "ftol": 1e-6},
        )
        named = [cap * decay(progress) for decay in DECAYS.values()]
        return Schedule(min([cooldown(found.x), *named], key=score))

    def save(self, path: PathLike) -> None:
        """Write a small JSON file, which `read_measurement` opens without torch."""
        check_path("path", path)
        values = {f.name: np.asarray(getattr(self, f.name)).tolist() for f in fields(self)}
        header = provenance("measurement", {}, device="the network's", data="the user's batches")
        write_json(path, header | {"measurement": values})

    def headline(self) -> str:
        """The checkpoint, in one short line."""
        return f"loss {self.loss:.4g} under {self.optimizer} at rate {self.rate:.3g}"

    def report(self) -> Report:
        """The checkpoint, and what linear cooldowns of a few lengths would gain."""
        opening = f"A network at {self.headline()}, measured on {self.batches:,} batches."
        if self.rate == 0:
            return [opening]
        rows = []
        for steps in (30, 100, 300, 1000, 3000):
            rates = linear(steps, self.rate)
            try:
                numbers = [f"{x:+.3g}" for x in (self.loss_change(rates), *self.interval(rates))]
                rows.append([f"{steps:,}", numbers[0], " to ".join(numbers[1:])])
            except DivergenceError:
                rows.append([f"{steps:,}", "diverges", ""])
        return [
            opening,
            Grid(["steps of linear cooldown", "change in loss", "90% interval"], rows),
            f"Beyond about {self.reach / self.rate:,.0f} steps, the spectrum is extrapolated.",
        ]

    def _change(self, rates: Floats) -> float:
        _, fall, jitter = self._follow(rates)
        return max(float(fall.sum() + jitter.sum()), -self.loss)

    def _follow(self, rates: Floats) -> tuple[Floats, Floats, Floats]:
        """Each mode's move for a unit of force, and its loss by that move and by its noise."""
        # The workflow measures in an environment that has no numba.
        from optsched.measure.recursion import follow

        modes = np.array([getattr(self, name) for name in _MASSES])
        # Numba would compile again for whole numbers, or for rates that cannot be written to.
        loss, momentum, direct, decay = map(
            float, (self.loss, self.momentum, self.direct, self.decay)
        )
        steps, moved, variance = follow(modes, loss, momentum, direct, decay, np.array(rates))
        if steps < len(rates):
            raise DivergenceError(steps)
        fall = self.gradient * moved + self.eigenvalues / 2 * self.force * moved**2
        return moved, fall, self.eigenvalues / 2 * self.noise * variance


def read_measurement(path: PathLike) -> Measurement:
    """Open what `Measurement.save` wrote.

    Args:
        path: The JSON file.
    """
    check_path("path", path)
    content = read_json(path, "measurement")
    try:
        values: dict[str, Any] = dict(content["measurement"])
        masses = np.array([values[name] for name in _MASSES], float)
        if masses.ndim != 2 or not np.isfinite(masses).all() or masses[0].min() <= 0:
            raise ValueError("its spectrum is not a list of numbers")
        for name in values.keys() - {*_MASSES, "optimizer"}:
            above = 0 if name in ("loss", "reach", "batches") else None
            check_number(name, values[name], at_least=0, above=above)
        return Measurement(**values | dict(zip(_MASSES, masses, strict=True)))
    except (KeyError, TypeError, ValueError) as error:
        reason = str(error).replace("`", "").rstrip(".")
        raise InputError(f"{path} is damaged ({reason}); measure again.") from None


def _rates(rates: ScheduleLike) -> Floats:
    schedule = as_schedule(rates)
    if schedule.steps > MAX_ROWS:
        raise InputError(f"A forecast from a checkpoint covers at most {MAX_ROWS:,} steps.")
    if schedule != Schedule(schedule.lr):
        raise InputError(
            "The forecast keeps the measured batch and momentum, so `rates` must hold rates alone."
        )
    return schedule.lr
