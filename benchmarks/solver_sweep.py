"""Look for random problems on which `solve` says more than it knows.

    python benchmarks/solver_sweep.py [--problems 300] [--first-seed 0]

Each seed draws a problem, from the paper's cases to far off them. The solution is set against
every tuned family on the same budget, against IPOPT where the problem is small, and against a
much longer search on finer blocks. It overstates if one of those is lower by more than
its status allows: 0.1%, or the gap that it warned of.
"""

import argparse
import math
import sys
import time
import warnings
from collections import Counter
from typing import Any

import numpy as np

from optsched import (
    ConvergenceError,
    MeasuredSpectrum,
    Model,
    PowerLaw,
    Solution,
    SolverWarning,
    best_of_family,
    solve,
)
from optsched.control.family_search import FAMILIES
from optsched.control.tolerances import NOTABLE_GAP

IPOPT_STEPS, IPOPT_FEATURES = 100, 300


def draw(seed: int) -> tuple[Model, int, dict[str, Any]]:
    """A model, a horizon and the options of `solve`."""
    random = np.random.default_rng(seed)

    def pick(*choices: Any) -> Any:
        return choices[random.integers(len(choices))]

    a, b = (1 + 10 ** random.uniform(-1.3, 0.9, 2)).round(2).tolist()
    steps = round(10 ** pick(random.uniform(0, 2), random.uniform(2, 5), random.uniform(5, 9)))
    features = pick(3, 30, 300) if steps <= IPOPT_STEPS else pick(10, 1000, math.inf, math.inf)
    spectrum: PowerLaw | MeasuredSpectrum = PowerLaw(a, b, features)
    if features < math.inf and random.random() < 0.3:  # A rough spectrum, with gaps in its power.
        rough = random.lognormal(0, [[0.5], [2]], (2, features))
        spectrum = MeasuredSpectrum(*(np.array(spectrum.listed()) * rough))
    model = Model(spectrum, pick(0, 0, 1e-3, 0.1, 0.5, 3), pick(1, 2, 5, 32, 1000))
    options: dict[str, Any] = {"optimize": pick("lr", "lr", "lr", "lr,batch", "lr,batch")}
    if steps <= 10**6 and random.random() < 0.15:
        options["optimize"] = "lr,momentum"
    if options["optimize"] == "lr,batch":
        options["samples"] = round(steps * 10 ** random.uniform(0, 2))
        options["batch_max"] = pick(None, None, options["samples"] // steps + 2)
    options["lr_max"] = pick(1, 1, 1, 0.1, 1.5, 20) / spectrum.top_eigenvalue
    return model, steps, options


def rivals(model: Model, steps: int, options: dict[str, Any]) -> dict[str, Solution]:
    limits = {"lr_max": options["lr_max"], "samples": options.get("samples")}
    found = {name: best_of_family(name, model, steps, **limits) for name in FAMILIES}
    if steps <= IPOPT_STEPS and model.spectrum.features <= IPOPT_FEATURES:
        found["ipopt"] = solve(model, steps, **options, solver="ipopt", strict=False)
    if steps > 10**4 and options["optimize"] == "lr":
        found["longer search"] = solve(model, steps, **options, tolerance=2e-6, strict=False)
    return found


def check(seed: int) -> tuple[str, float, str | None]:
    """The status of this seed's solution, its CPU seconds, and how it overstates, if it does."""
    model, steps, options = draw(seed)
    began = time.process_time()
    try:
        solution = solve(model, steps, **options)
    except ConvergenceError:
        return "unconverged", time.process_time() - began, None
    seconds = time.process_time() - began
    name, rival = min(rivals(model, steps, options).items(), key=lambda item: item[1].excess_loss)
    allowed = max(NOTABLE_GAP, solution.optimality_gap or 0.0)
    if solution.excess_loss <= rival.excess_loss * (1 + allowed):
        return solution.status, seconds, None
    return solution.status, seconds, f"{name} has {rival.excess_loss / solution.excess_loss:.4g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", SolverWarning)
    for optimize in ("lr", "lr,momentum"):  # Loads the kernels.
        solve(Model(PowerLaw(2, 2, 10), 0.5, 5), 10**7, optimize=optimize)
    statuses, times, overstated = Counter[str](), [], 0
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.problems):
        status, seconds, fault = check(seed)
        statuses[status] += 1
        times.append(seconds)
        overstated += fault is not None
        if fault or status == "unconverged" or seconds > 3:
            note = f"{fault} of its loss" if fault else "no rival is lower"
            print(f"seed {seed}: {status} in {seconds:.1f} s; {note}: {draw(seed)}", flush=True)
    print(f"{dict(statuses)}; {overstated} overstate")
    print(f"CPU seconds a solve: median {np.median(times):.2f}, longest {max(times):.1f}")
    sys.exit(bool(overstated))


if __name__ == "__main__":
    main()
