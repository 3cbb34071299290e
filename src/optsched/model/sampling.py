"""Real SGD on sampled Gaussian features. It shares no code with the recursions, and checks them."""

from dataclasses import dataclass

import numpy as np

from optsched.errors import DivergenceError, InputError, check_count, check_type
from optsched.model.model import Model
from optsched.model.spectrum import MeasuredSpectrum
from optsched.schedules.columns import COLUMNS
from optsched.schedules.file import ScheduleLike, as_schedule
from optsched.schedules.schedule import Floats

# About 400 MB, and about half an hour.
_MAX_DRAWS_AT_ONCE = 5 * 10**7
_MAX_DRAWS = 10**11
# One run may be far above the mean, so only a loss near overflow counts as a blow-up.
_BLOWN_UP = 1e100


@dataclass(frozen=True, eq=False)
class SampledRuns:
    """What sampled runs did, after each of 0 .. T updates.

    Attributes:
        excess_loss: The mean of their excess losses. With averaging, those of the average so far.
        standard_error: The standard error of that mean.
    """

    excess_loss: Floats
    standard_error: Floats


def sample_runs(schedule: ScheduleLike, model: Model, runs: int, seed: int = 0) -> SampledRuns:
    """Train `runs` students from zero, each on fresh samples.

    Features that the student lacks reach it only through the labels, where together with the
    label noise they are one Gaussian of variance σ².

    Args:
        schedule: A `Schedule`, a list or array with a rate for each step, or a schedule file.
        model: The learning problem.
        runs: The number of students.
        seed: The seed of their samples.
    """
    schedule, model = as_schedule(schedule, follows=COLUMNS), check_type("model", model, Model)
    runs = check_count("runs", runs, at_least=2)
    if isinstance(model.spectrum, MeasuredSpectrum) and (model.spectrum.noise_weights != 1).any():
        raise InputError("Sampled runs have Gaussian features, so they cannot follow noise_weight.")
    eigenvalues, powers = model.spectrum.listed()
    batches = np.full(len(schedule.lr), model.batch) if schedule.batch is None else schedule.batch
    betas = np.ones(len(batches)) if schedule.beta is None else schedule.beta
    direct = np.zeros(len(batches)) if schedule.direct_lr is None else schedule.direct_lr
    shares = np.zeros(len(batches)) if schedule.average_weight is None else schedule.average_weight
    draws = runs * len(eigenvalues) * int(batches.max())
    if draws > _MAX_DRAWS_AT_ONCE or draws * schedule.steps > _MAX_DRAWS:
        raise InputError(
            f"Sampling is limited to {_MAX_DRAWS_AT_ONCE:,} draws a step (runs × batch × "
            f"features) and {_MAX_DRAWS:,} in all."
        )
    random = np.random.default_rng(seed)
    # Weights are kept times √λ, so that a feature with λ = 0 needs no infinite weight.
    teacher = np.sqrt(powers)
    weights, velocity, summed = np.zeros((3, runs, len(teacher)))
    means, errors, share_so_far = [powers.sum()], [0.0], 0.0
    for step in range(schedule.steps):
        row = schedule.row_at(step)
        inputs = random.standard_normal((runs, batches[row], len(teacher)))
        noise = np.sqrt(model.noise_floor) * random.standard_normal((runs, batches[row]))
        residual = inputs @ teacher + noise - np.einsum("rbk,rk->rb", inputs, weights)
        gradient = eigenvalues * np.einsum("rbk,rb->rk", inputs, residual) / batches[row]
        velocity = (1 - betas[row]) * velocity + betas[row] * gradient
        weights = weights + schedule.lr[row] * velocity + direct[row] * gradient
        losses = ((weights - teacher) ** 2).sum(axis=1)
        if not losses.max() < _BLOWN_UP:
            raise DivergenceError(step)
        if share_so_far := share_so_far + shares[row]:
            summed = summed + shares[row] * weights
            losses = ((summed / share_so_far - teacher) ** 2).sum(axis=1)
        means.append(losses.mean())
        errors.append(losses.std(ddof=1) / np.sqrt(runs))
    return SampledRuns(np.array(means), np.array(errors))
