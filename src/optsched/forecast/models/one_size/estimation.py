"""Find the model's most probable parameters, and how far they could be off."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import gammaln

from optsched.forecast.models.one_size.points import Weighted, late_points, with_first_steps
from optsched.forecast.models.one_size.recursion import cut_into_blocks, log_losses
from optsched.forecast.numerics.integrator import Stack
from optsched.forecast.numerics.least_squares import descend, error_directions, slopes, softened
from optsched.forecast.runs.losses import jitter
from optsched.forecast.runs.run import Run
from optsched.schedules.schedule import Floats

ADAMW, BROAD = "AdamW", "broad"

# The search runs in coordinates that are free of the logs' units and nearly uncorrelated.
# Each has a Gaussian prior and bounds: (mean, deviation, lowest, highest).
_COORDINATES = {
    "floor": (0.85, 3.0, 0.0, 1.2),  # over the lowest loss seen
    "log_bias": (-2.0, 5.0, -25.0, 8.0),  # a fifth of the way into a run at the peak rate
    "bias_exponent": (0.5, 0.5, 0.02, 4.0),  # (a − 1)/b
    "noise_exponent": (0.4, 0.3, 0.02, 0.93),  # 1 − 1/b
    "log_top_rate": (-3.0, 2.0, -14.0, 1.0),  # x_1 at the peak rate
    "log_variance": (-3.5, 5.0, -16.0, 0.5),  # the share of the loss that is noise at that rate
    "rate_power": (0.8, 0.3, 0.1, 1.5),
    "noise_power": (1.0, 0.3, 0.1, 2.0),
    "log_growth": (4.6, 3.0, -8.0, 13.0),  # of the norm, over a run at the peak rate
    "log_decay": (1.6, 2.0, -6.0, 7.0),
    "norm_power": (0.5, 0.3, 0.0, 1.0),
}
_MEAN, _DEVIATION, _LOWEST, _HIGHEST = np.array(list(_COORDINATES.values())).T
# Where AdamW runs of language models lie: (mean, deviation). One run, or half of one, cannot tell
# noise from slow progress, and under the broad priors it forecasts too little gain from a decay.
_ADAMW = {
    "bias_exponent": (0.35, 0.15),
    "noise_exponent": (0.2, 0.1),
    "log_top_rate": (-3.8, 1.5),
    "log_variance": (-2.2, 0.5),
    "rate_power": (0.82, 0.1),
    "noise_power": (0.92, 0.1),
    "log_growth": (4.6, 2.0),
    "norm_power": (0.62, 0.08),
}
# The norm decays by about this times the summed rate, as under a weight decay of 0.1 to 0.2.
_ADAMW_DECAY, _ADAMW_DECAY_DEVIATION = 0.4, 0.5
_HIGHEST_ADAMW_RATE = 0.03
# At such rates, the broad priors must beat these by this much in −2 log(evidence).
_ADAMW_HEAD_START = 25.0
_ENOUGH_RUNS, _ENOUGH_POINTS, _ENOUGH_EARLY_POINTS = 3, 150, 15
_SGD_COORDINATES = 6
# Pairs of the noise exponent and the log of the top rate. A steep spectrum makes the loss
# ripple, with a local minimum for each way of matching the ripples.
_SGD_RESTARTS = [(0.35, -1.0), (0.5, -1.5), (0.67, -0.7), (0.8, 0.0), (0.8, -1.2), (0.8, -2.4)]
_FULL_STARTS = [
    {},
    {"log_growth": 6.0, "log_decay": 2.2, "rate_power": 1.1, "noise_exponent": 0.2},
    {"log_growth": 2.0, "log_decay": 0.5, "noise_exponent": 0.6, "log_top_rate": -4.5},
]
# Smooth misfit is shared by neighbouring points: a run holds about this many independent ones.
_INDEPENDENT_POINTS = 2.0
# The blocks and nodes of the recursion are accurate to about this, relative to the loss.
_NUMERICAL_ERROR = 5e-5
# Early losses fall fast, so the blocks are less accurate there.
_EARLY_TOLERANCE = 5e-4
_EARLY_SHARE = 0.05
# The full form is an approximation to a real optimizer, and its errors need this factor for
# 90% intervals to cover about 90% of held-out losses in benchmarks/forecast.py.
_FULL_FORM_INFLATION = 1.7


@dataclass(frozen=True)
class Estimate:
    """`runs` hold the fitted losses, and `misses` how far the log of each is from the fit.

    `directions` has a row for each independent source of error: the change that one
    standard deviation of it makes to `vector`. `scatter` is the typical relative residual, and
    `point_error` what a weighted point is worth once neighbours' shared errors are allowed for.
    """

    runs: Sequence[Run]
    misses: Sequence[Floats]
    vector: Floats
    directions: Floats
    scatter: float
    point_error: float
    prior: str


@dataclass(frozen=True)
class _Noise:
    scatter: float
    point_error: float


_SGD_FIRST_NOISE = _Noise(scatter=1e-3, point_error=3e-4)
_FULL_FIRST_NOISE = _Noise(scatter=1e-3, point_error=3e-3)


def estimate(runs: Sequence[Run], counts_updates: bool) -> Estimate:
    """Fit plain SGD and the full form, each from a few starts, and keep the more probable.

    The first steps say much about a and b, but real networks do not follow the model there.
    They are used only where plain SGD fits them as well as anything fits the rest. A few
    logs at rates that are usual for AdamW are fitted under priors for it, unless they refute those.
    """
    points = late_points(runs)
    late, whole = _Problem(points), _Problem(list(map(with_first_steps, runs, points)))
    pairs = zip(whole.runs, late.runs, strict=True)
    early = np.concatenate([more.loss_steps < fewer.loss_steps[0] for more, fewer in pairs])
    reaches_back = min(run.loss_steps[0] for run in whole.runs) <= _EARLY_SHARE * late.length
    could_be_adamw = late.peak < _HIGHEST_ADAMW_RATE and counts_updates
    reaches_back &= not could_be_adamw or early.sum() >= _ENOUGH_EARLY_POINTS
    from_start = whole.best_sgd(hopeless=1e-2) if early.any() and reaches_back else None
    if from_start is not None and whole.noise(from_start).scatter < _EARLY_TOLERANCE / 2:
        return whole.estimate(from_start)
    needs_priors = could_be_adamw and not _speak_for_themselves(late.runs)
    problem, best = _adamw_or_other(late) if needs_priors else (late, _best_form(late))
    if from_start is not None:
        scatter, residuals = problem.noise(best).scatter, whole.residuals(from_start[None])[0]
        misses, early_noise = np.abs(residuals), max(scatter, jitter(residuals[early]))
        if (
            np.quantile(misses[early], 0.8) < 2.5 * early_noise + _EARLY_TOLERANCE
            and np.median(misses[~early]) < scatter + _EARLY_TOLERANCE / 5
        ):
            return whole.estimate(from_start)
    return problem.estimate(best)


def _speak_for_themselves(runs: Sequence[Run]) -> bool:
    """Whether the logs settle the model. Narrow priors would then only bend it."""
    has_decay = any(run.settings.decays for run in runs)
    points = sum(len(run.losses) for run in runs)
    return has_decay and len(runs) >= _ENOUGH_RUNS and points >= _ENOUGH_POINTS


def _full_forms(broad: "_Problem") -> list[Floats]:
    return [broad.descend(_start(changes), _FULL_FIRST_NOISE) for changes in _FULL_STARTS]


def _best_form(broad: "_Problem") -> Floats:
    return broad.most_probable([broad.best_sgd(hopeless=1e-3), *_full_forms(broad)])


def _adamw_or_other(broad: "_Problem") -> tuple["_Problem", Floats]:
    """The fit under the priors for AdamW; or, if the logs refute those, under the broad ones.

    Plain SGD is not tried: it can follow a few smooth AdamW losses exactly, and then be far off.
    """
    usual = _Problem(broad.points, adamw=True)
    starts = usual.mean, _start(_FULL_STARTS[1])
    found = usual.most_probable([usual.descend(start, _FULL_FIRST_NOISE) for start in starts])
    freed = broad.descend(found, _FULL_FIRST_NOISE)
    noise = min(map(broad.noise, (found, freed)), key=lambda noise: noise.point_error)
    if usual.surprise(found, noise) < broad.surprise(freed, noise) + _ADAMW_HEAD_START:
        return usual, found
    return broad, broad.most_probable([freed, *_full_forms(broad)])


def _start(changes: dict[str, float]) -> Floats:
    return np.array([changes.get(name, prior[0]) for name, prior in _COORDINATES.items()])


class _Problem:
    def __init__(self, points: Sequence[Weighted], *, adamw: bool = False) -> None:
        self.points = points
        self.runs = runs = [run for run, _ in points]
        self.stack = Stack([cut_into_blocks(run.schedule, run.loss_steps) for run in runs])
        self.peak = max(float(run.schedule.lr.max()) for run in runs)
        self.length = float(np.median([run.loss_steps[-1] for run in runs]))
        self.lowest = min(float(run.losses.min()) for run in runs)
        self.targets = np.log(np.concatenate([run.losses for run in runs]))
        self.weights = np.concatenate([weights for _, weights in points])
        self.splits = self.stack.finals[:-1] + 1
        self.prior = ADAMW if adamw else BROAD
        self.mean, self.deviation = _MEAN.copy(), _DEVIATION.copy()
        if adamw:
            decay = np.clip(np.log(_ADAMW_DECAY * self.peak * self.length), 0, 6)
            priors = _ADAMW | {"log_decay": (decay, _ADAMW_DECAY_DEVIATION)}
            for index, name in enumerate(_COORDINATES):
                if name in priors:
                    self.mean[index], self.deviation[index] = priors[name]

    def surprise(self, point: Floats, noise: _Noise) -> float:
        """−2 log of the evidence for this form and prior, by Laplace's approximation."""
        scaled = slopes(partial(self.terms, noise=noise), point) * self.deviation[: len(point)]
        narrowing = 2 * np.log(np.linalg.svd(scaled, compute_uv=False)).sum()
        return float(np.sum(self.terms(point[None], noise) ** 2) + narrowing)

    def parameters(self, points: Floats) -> Floats:
        """Rows of `Parameters.vector()` from rows of coordinates; six of them mean plain SGD."""
        floor, log_bias, alpha, beta, log_top_rate, log_variance, *extras = points.T
        plain = [np.full(len(points), value) for value in (1, 1, -np.inf, -np.inf, 0.5)]
        rate_power, noise_power, log_growth, log_decay, norm_power = extras or plain
        growth, decay, top_rate = np.exp([log_growth, log_decay, log_top_rate])
        effective = self.peak / (1 + growth / (5 + decay)) ** norm_power
        b = 1 / (1 - beta)
        log_time = np.log(2 * top_rate * self.length / 5)
        # Σ k^−b over the modes that settle within a run.
        trace = 1 + (1.5 ** (1 - b) - 3000.0**-beta) / (b - 1)
        columns = [
            self.lowest * floor,
            self.lowest * b * np.exp(log_bias + alpha * log_time - gammaln(alpha)),
            1 + alpha * b,
            b,
            top_rate / effective**rate_power,
            2 * np.exp(log_variance) / trace / effective**noise_power,
            rate_power,
            noise_power,
            growth / (self.length * self.peak**2),
            decay / (self.length * self.peak),
            norm_power,
        ]
        return np.column_stack(columns)

    def residuals(self, points: Floats) -> Floats:
        return (log_losses(self.parameters(points), self.stack) - self.targets) * self.weights

    def terms(self, points: Floats, noise: _Noise) -> Floats:
        """Numbers whose squares sum to χ²: softened residuals, then distances from the priors."""
        size = points.shape[1]
        misses = softened(self.residuals(points), 2 * noise.scatter) / noise.point_error
        return np.hstack([misses, (points - self.mean[:size]) / self.deviation[:size]])

    def noise(self, point: Floats) -> _Noise:
        """Split the residuals into independent noise and smooth misfit."""
        residuals = self.residuals(point[None])[0]
        limit = 5 * np.median(np.abs(residuals))
        count = len(residuals)
        spent = count / max(count - len(point), 1)
        total = spent * np.mean(residuals.clip(-limit, limit) ** 2) + _NUMERICAL_ERROR**2
        parts = np.split(residuals, self.splits)
        white = min(sum(len(part) * jitter(part) ** 2 for part in parts) / count, total)
        smooth = max(total - white, _NUMERICAL_ERROR**2)
        sharing = max(count / (_INDEPENDENT_POINTS * len(parts)), 1)
        return _Noise(float(np.sqrt(total)), float(np.sqrt(white + sharing * smooth)))

    def most_probable(self, points: list[Floats]) -> Floats:
        noise = min(map(self.noise, points), key=lambda noise: noise.point_error)
        return min(points, key=lambda point: np.sum(self.terms(point[None], noise) ** 2))

    def estimate(self, point: Floats) -> Estimate:
        noise = self.noise(point)
        inflation = _FULL_FORM_INFLATION if len(point) > _SGD_COORDINATES else 1.0
        noise = _Noise(noise.scatter, inflation * noise.point_error)
        errors = error_directions(partial(self.terms, noise=noise), point)
        # Each is followed at unit length, as a parameter is far from linear in its coordinates.
        lengths = np.linalg.norm(errors, axis=1, keepdims=True)
        directions = slopes(self.parameters, point, errors / lengths).T * lengths
        misses = np.split(self.residuals(point[None])[0] / self.weights, self.splits)
        found = self.parameters(point[None])[0], directions, noise.scatter, noise.point_error
        return Estimate(self.runs, misses, *found, self.prior)

    def best_sgd(self, hopeless: float) -> Floats:
        first = self.descend(_start({})[:_SGD_COORDINATES], _SGD_FIRST_NOISE)
        noise = self.noise(first)
        # Restarts can mend a near miss, but not the smooth misfit of another optimizer.
        if noise.scatter > hopeless and noise.point_error > 3 * noise.scatter:
            return first
        starts = [np.array([*first[:3], *restart, first[5]]) for restart in _SGD_RESTARTS]
        return self.most_probable([first, *(self.descend(x, _SGD_FIRST_NOISE) for x in starts)])

    def descend(self, point: Floats, noise: _Noise) -> Floats:
        """Alternate between fitting, and judging from the residuals how far to trust the logs."""
        size = len(point)
        for _ in range(4):
            terms, bounds = partial(self.terms, noise=noise), (_LOWEST[:size], _HIGHEST[:size])
            point = descend(terms, point, bounds, x_scale="jac", ftol=1e-4, max_nfev=50)
            before, noise = noise, self.noise(point)
            if abs(np.log(noise.point_error / before.point_error)) < 0.1:
                break
        return point
