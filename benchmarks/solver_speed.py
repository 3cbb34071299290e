"""Time the native solver beside the paper's method, in one run.

    python benchmarks/solver_speed.py [--steps 316 3162] [--phases easy hard]

The paper's method unrolls the recursion as a CasADi MX graph over 200 piecewise-constant
controls, and calls IPOPT with L-BFGS and MUMPS from η = 0.01 (easy) or 1 (hard). Every other
IPOPT option is left alone. At T = 3162 that takes several minutes a phase.
"""

import argparse
import statistics
import time

import casadi
import numpy as np

from optsched import Model, PowerLaw, Schedule, evaluate, solve

CONTROLS = 200
PHASES = {"easy": (2.0, 0.01), "hard": (5.0, 1.0)}


def papers_method(model: Model, steps: int, first_rate: float) -> tuple[Schedule, int, float]:
    """The schedule, IPOPT's iterations, and the CPU seconds of the solve without the graph's."""
    eigenvalues, powers = model.spectrum.listed()
    lam, c, m = casadi.DM(eigenvalues), casadi.MX(casadi.DM(powers / eigenvalues)), model.batch
    controls = casadi.MX.sym("eta", CONTROLS)
    piece = np.arange(steps) * CONTROLS // steps
    for index in piece.tolist():
        eta = controls[index]
        decay = 1 - 2 * eta * lam + eta**2 * (m + 1) / m * lam**2
        c = decay * c + eta**2 / m * lam * (casadi.dot(lam, c) + model.noise_floor)
    options = {
        "hessian_approximation": "limited-memory",
        "linear_solver": "mumps",
        "print_level": 0,
        "sb": "yes",
    }
    problem = {"x": controls, "f": casadi.dot(lam, c)}
    solver = casadi.nlpsol("paper", "ipopt", problem, {"ipopt": options, "print_time": False})
    began = time.process_time()
    found = solver(x0=first_rate, lbx=0, ubx=1)["x"].full().ravel()
    seconds = time.process_time() - began
    return Schedule(found.clip(0, 1)[piece]), solver.stats()["iter_count"], seconds


def native(model: Model, steps: int) -> tuple[float, float]:
    """The loss, and the median CPU seconds of a whole `solve`, its exact evaluation included."""
    seconds = []
    for _ in range(102):
        began = time.process_time()
        loss = solve(model, steps).excess_loss
        seconds.append(time.process_time() - began)
    return loss, statistics.median(seconds[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, nargs="+", default=[316, 3162])
    parser.add_argument("--phases", nargs="+", choices=PHASES, default=list(PHASES))
    arguments = parser.parse_args()
    print("| phase | T | paper's method | its iterations | its loss | native | its loss | ratio |")
    print("| --- " * 8 + "|")
    for steps in arguments.steps:
        for phase in arguments.phases:
            b, first_rate = PHASES[phase]
            model = Model(PowerLaw(3.5, b, 1000), noise=0.5, batch=5)
            schedule, iterations, slow = papers_method(model, steps, first_rate)
            theirs = evaluate(schedule, model).excess_loss
            ours, fast = native(model, steps)
            print(
                f"| {phase} | {steps:,} | {slow:.1f} s | {iterations:,} | {theirs:.6e} "
                f"| {fast * 1e3:.1f} ms | {ours:.6e} | {slow / fast:,.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
