"""Sweeps whose exponent is known, and the one that the paper's authors published."""

import io
import math
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from optsched.claims.experiments import judge
from optsched.config.experiments import Tolerances
from optsched.training.analysis.optima import best_rates, scaling_laws

SETUP = {"model": "resnet", "scale": "paper", "data": "made", "paper_setup": True, "width": 32}

# Each has its minimum at d = 0, with a curvature of 1. Only the parabola is of the fitted form.
BOWLS = {
    "parabola": lambda d: d**2 / 2,
    "two powers": lambda d: (np.exp(-0.4 * d) / 0.4 + np.exp(1.3 * d) / 1.3) / 1.7 - 1 / 0.52,
    "hyperbola": lambda d: (np.hypot(1, d) - 1) * (1 + 0.6 * np.tanh(d)),
}


@dataclass(frozen=True)
class Case:
    """`noise` is each loss's, `wander` moves a run's whole bowl, and `slopes` is a seed's own ξ.

    Runs collapse above `cliff` times the best rate: some to NaN, and some to a high loss.
    """

    bowl: str = "two powers"
    seeds: int = 3
    noise: float = 0.01
    wander: float = 0.0
    slopes: float = 0.0
    cliff: float = np.inf
    horizons: tuple[int, ...] = (1000, 2500, 5000, 10000, 25000, 50000)

    def points(self, exponent, rng):
        rates, rows = np.geomspace(0.002, 0.55, 10), []
        middle = np.log(0.04) + rng.uniform(-0.3, 0.3)
        times = np.log(self.horizons) - np.log(self.horizons).mean()
        for seed in range(self.seeds):
            own = exponent + self.slopes * rng.normal()
            for steps, time in zip(self.horizons, times, strict=True):
                d = np.log(rates) - (middle - own * time + self.wander * rng.normal())
                loss = 1 + 0.08 * BOWLS[self.bowl](d) + 0.02 * rng.normal()
                loss += self.noise * (1 + np.maximum(d, 0)) * rng.normal(size=len(d))
                collapsed = d > np.log(self.cliff) + 0.3 * rng.normal(size=len(d))
                loss[collapsed] = rng.choice([np.nan, 2.0], collapsed.sum())
                rows += [
                    (steps, rate, seed, value) for rate, value in zip(rates, loss, strict=True)
                ]
        table = pd.DataFrame(rows, columns=["steps", "rate", "seed", "loss"])
        return table.assign(**SETUP, schedule="constant", shape=0.0)

    def trials(self, count, seed=0):
        """The error of the exponent and its stated uncertainty, in each of `count` sweeps."""
        rng, rows = np.random.default_rng(seed), []
        for exponent in rng.uniform(0, 0.4, count):
            law = scaling_laws(best_rates(self.points(exponent, rng))).iloc[0]
            rows.append((law["exponent"] - exponent, law["uncertainty"]))
        return np.array(rows).T


CASES = {
    "parabola": Case("parabola"),
    "skewed": Case(),
    "skewed, pointed": Case("hyperbola"),
    "skewed, no noise": Case("hyperbola", seeds=1, noise=0),
    "one seed": Case(seeds=1),
    "two seeds, four horizons": Case(seeds=2, horizons=(6000, 12000, 24000, 48000)),
    "three times the noise": Case(noise=0.03),
    "bowls that wander": Case(wander=0.25),
    "seeds with their own ξ": Case(seeds=2, slopes=0.1),
    "collapse at 4 times the best": Case(cliff=4),
    "collapse at twice the best": Case(cliff=2),
}


SERIES = [
    ("resnet", "constant", 0.0, "constant"),
    ("resnet", "polynomial", 1.0, "annealed"),
    ("resnet", "wsd", 0.6, "wsd"),
    ("lm", "constant", 0.0, "constant"),
    ("lm", "cosine", 0.0, "annealed"),
]


def made_points(constant=0.5, annealed=0.0, wsd_gain=0.05, rates=None, seeds=2, paper=True):
    """The loss is a parabola in log rate, about 0.1·(T/100)^−exponent."""
    rows = []
    rates = np.geomspace(0.002, 1, 16) if rates is None else rates
    for (model, schedule, shape, part), steps, rate, seed in product(
        SERIES, [100, 400, 1600, 6400], rates, range(seeds)
    ):
        exponent = annealed if schedule in ("polynomial", "wsd") else constant
        loss = steps**-0.2 * (1 + math.log(rate / 0.1 * (steps / 100) ** exponent) ** 2 / 20)
        loss *= (1 - wsd_gain * (1 + seed / 10)) if schedule == "wsd" else 1
        setup = {"model": model, "scale": "paper" if paper else "laptop", "data": "made $up$"}
        setup |= {"paper_setup": paper, "width": 8, "schedule": schedule, "shape": shape}
        rows.append(
            setup | {"steps": steps, "rate": rate, "seed": seed, "loss": loss, "part": part}
        )
    return pd.DataFrame(rows)


def verdicts(points):
    best = best_rates(points)
    claims = judge(points, best, scaling_laws(best), Tolerances(rate_exponent=0.1, loss_gain=0))
    return {claim.id: claim.verdict for claim in claims}


def authors_points():
    """Bordelon and Mori's final losses at width 32, model-read from their plots to about 1%."""
    table = pd.read_csv(io.StringIO(_AUTHORS), sep=r"\s+")
    points = table.melt(["schedule", "shape", "steps"], var_name="rate", value_name="loss")
    return points.astype({"rate": float}).assign(**SETUP, seed=0)


_AUTHORS = """
schedule shape steps 0.0032 0.0059 0.011 0.021 0.039 0.072 0.13 0.25
constant 0 1000 1.844 1.726 1.608 1.527 1.471 1.457 1.564 2.064
constant 0 2500 1.499 1.358 1.253 1.179 1.130 1.099 1.213 2.064
constant 0 5000 1.174 1.063 0.954 0.860 0.840 0.821 0.910 1.861
constant 0 10000 0.923 0.794 0.713 0.670 0.664 0.673 0.765 1.464
constant 0 25000 0.655 0.596 0.558 0.537 0.542 0.571 0.631 2.289
constant 0 50000 0.532 0.489 0.460 0.451 0.460 0.496 0.566 0.868
polynomial 1 1000 1.914 1.767 1.647 1.535 1.457 1.417 1.478 1.844
polynomial 1 2500 1.586 1.423 1.277 1.179 1.104 1.063 1.109 1.535
polynomial 1 5000 1.265 1.120 1.005 0.889 0.813 0.764 0.765 0.927
polynomial 1 10000 1.053 0.897 0.747 0.655 0.616 0.593 0.607 0.919
polynomial 1 25000 0.736 0.625 0.553 0.510 0.480 0.471 0.473 0.550
polynomial 1 50000 0.569 0.498 0.449 0.415 0.401 0.399 0.413 0.462
"""
