"""Fit logs from the exact recursion, where a, b and the phase are known."""

import warnings

import numpy as np

import optsched
from optsched.forecast import Log, fit
from optsched.schedules import constant, cosine, warmup_stable_decay

STEPS, EVERY, MODELS = 3000, 10, 20
RUNS = [constant(STEPS, 0.5), cosine(STEPS, 0.5), warmup_stable_decay(STEPS, 0.25, STEPS // 5)]


def trial(runs: int, noise: float, random: np.random.Generator) -> tuple[float, float, bool, str]:
    a, b = random.uniform(1.5, 4), random.uniform(1.7, 5)
    model = optsched.Model(optsched.PowerLaw(a, b, 1000), noise=0.5, batch=5)
    steps, logs = np.arange(0, STEPS + 1, EVERY), []
    for schedule in RUNS[:runs]:
        losses = optsched.loss_curve(schedule, model).excess_loss[steps] + model.noise_floor
        logs.append(Log(schedule, steps, losses * random.normal(1, noise, len(steps))))
    found = fit(logs)
    low, high = found.phase.margin_interval
    truth = "easy" if a > b else "hard"
    verdict = {truth: "right", "undetermined": "undetermined"}.get(found.phase.name, "wrong")
    errors = abs(found.parameters.a / a - 1), abs(found.parameters.b / b - 1)
    return *errors, low <= a / b - 1 <= high, verdict


def main() -> None:
    warnings.simplefilter("ignore")
    print("| runs | noise | a off by | b off by | margin covered | right | undetermined | wrong |")
    print("|" + " --- |" * 8)
    for runs, noise in ((3, 0), (3, 1e-3), (3, 1e-2), (1, 1e-2)):
        random = np.random.default_rng(0)
        a, b, covered, verdicts = zip(
            *(trial(runs, noise, random) for _ in range(MODELS)), strict=True
        )
        shares = [
            f"{noise:.1%}",
            f"{np.median(a):.1%}",
            f"{np.median(b):.1%}",
            f"{np.mean(covered):.0%}",
        ]
        counts = [verdicts.count(name) for name in ("right", "undetermined", "wrong")]
        print("|", " | ".join(map(str, [runs, *shares, *counts])), "|", flush=True)


if __name__ == "__main__":
    main()
