"""Find the model's most probable parameters, and how far they could be off."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.special import gammaln

from optsched.forecast.dynamics import losses
from optsched.forecast.observations import Observed, jitter, with_first_steps
from optsched.forecast.result import ADAMW, BROAD, ends_in_decay
from optsched.logs.log import UPDATES
from optsched.schedules.schedule import Floats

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
_STEP = 1e-6


@dataclass(frozen=True)
class Estimate:
    """`directions` has a row for each independent source of error: the change that one
    standard deviation of it makes to `vector`. `scatter` is the typical relative residual, and
    `point_error` what a weighted point is worth once neighbours' shared errors are allowed for.
    """

    runs: Sequence[Observed]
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


def estimate(runs: Sequence[Observed]) -> Estimate:
    """Fit plain SGD and the full form, each from a few starts, and keep the more probable.

    The first steps say much about a and b, but real networks do not follow the model there.
    They are used only where plain SGD fits them as well as anything fits the rest. A few
    logs at rates that are usual for AdamW are fitted under priors for it, unless they refute those.
    """
    late, whole = _Problem(runs), _Problem([with_first_steps(run) for run in runs])
    early = np.concatenate([w.steps < r.steps[0] for w, r in zip(whole.runs, runs, strict=True)])
    reaches_back = min(run.steps[0] for run in whole.runs) <= _EARLY_SHARE * late.length
    could_be_adamw = late.peak < _HIGHEST_ADAMW_RATE and runs[0].log.step_unit == UPDATES
    reaches_back &= not could_be_adamw or early.sum() >= _ENOUGH_EARLY_POINTS
    from_start = whole.best_sgd(hopeless=1e-2) if early.any() and reaches_back else None
    if from_start is not None and whole.noise(from_start).scatter < _EARLY_TOLERANCE / 2:
        return whole.estimate(from_start)
    needs_priors = could_be_adamw and not _speak_for_themselves(runs)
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


def _speak_for_themselves(runs: Sequence[Observed]) -> bool:
    """Whether the logs settle the model. Narrow priors would then only bend it."""
    rates = [run.log.schedule.lr for run in runs]
    has_decay = any(ends_in_decay(lr[-1], lr.max()) for lr in rates)
    points = sum(len(run.steps) for run in runs)
    return has_decay and len(runs) >= _ENOUGH_RUNS and points >= _ENOUGH_POINTS


def _full_forms(broad: "_Problem") -> list[Floats]:
    return [broad.descend(_start(changes), _FULL_FIRST_NOISE) for changes in _FULL_STARTS]


def _best_form(broad: "_Problem") -> Floats:
    return broad.most_probable([broad.best_sgd(hopeless=1e-3), *_full_forms(broad)])


def _adamw_or_other(broad: "_Problem") -> tuple["_Problem", Floats]:
    """The fit under the priors for AdamW; or, if the logs refute those, under the broad ones.

    Plain SGD is not tried: it can follow a few smooth AdamW losses exactly, and then be far off.
    """
    usual = _Problem(broad.runs, adamw=True)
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
    def __init__(self, runs: Sequence[Observed], *, adamw: bool = False) -> None:
        self.runs = runs
        self.peak = max(float(run.log.schedule.lr.max()) for run in runs)
        self.length = float(np.median([run.steps[-1] for run in runs]))
        self.lowest = min(float(run.losses.min()) for run in runs)
        self.targets = np.log(np.concatenate([run.losses for run in runs]))
        self.weights = np.concatenate([run.weights for run in runs])
        self.splits = np.cumsum([len(run.steps) for run in runs])[:-1]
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
        scaled = self.jacobian(point, noise) * self.deviation[: len(point)]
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
        vectors = self.parameters(points)
        curves = np.hstack([losses(vectors, run.blocks) for run in self.runs])
        return (np.log(curves) - self.targets) * self.weights

    def terms(self, points: Floats, noise: _Noise) -> Floats:
        """Numbers whose squares sum to χ²: softened residuals, then distances from the priors."""
        size = points.shape[1]
        residuals = self.residuals(points)
        softened = residuals * np.sqrt(2 / (1 + np.hypot(1, residuals / (2 * noise.scatter))))
        return np.hstack(
            [softened / noise.point_error, (points - self.mean[:size]) / self.deviation[:size]]
        )

    def jacobian(self, point: Floats, noise: _Noise) -> Floats:
        terms = self.terms(np.vstack([point, point + _STEP * np.eye(len(point))]), noise)
        return (terms[1:] - terms[0]).T / _STEP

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
        _, strengths, axes = np.linalg.svd(self.jacobian(point, noise), full_matrices=False)
        vector, *moved = self.parameters(np.vstack([point, point + _STEP * axes]))
        directions = (np.array(moved) - vector) / (_STEP * strengths[:, None])
        return Estimate(self.runs, vector, directions, noise.scatter, noise.point_error, self.prior)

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
            point = least_squares(
                lambda x, noise: self.terms(x[None], noise)[0],
                point,
                self.jacobian,
                bounds=(_LOWEST[:size], _HIGHEST[:size]),
                x_scale="jac",
                ftol=1e-4,
                max_nfev=50,
                args=(noise,),
            ).x
            before, noise = noise, self.noise(point)
            if abs(np.log(noise.point_error / before.point_error)) < 0.1:
                break
        return point
