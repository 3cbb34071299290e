"""How often a best-rate exponent's stated uncertainty covers the truth, on made-up sweeps.

PYTHONPATH=tests/support .venv/bin/python benchmarks/exponent_coverage.py [TRIALS]
"""

import sys

import numpy as np
from made_sweeps import CASES, authors_points

from optsched.training.analysis.minimum import COVERAGE
from optsched.training.analysis.optima import best_rates, scaling_laws


def main() -> None:
    trials, short = int(sys.argv[1]) if sys.argv[1:] else 200, []
    print("sweep | bias | rms error | median ± | within ± | within twice ±")
    for seed, (name, case) in enumerate(CASES.items(), start=1000):
        errors, stated = case.trials(trials, seed)
        once, twice = (np.mean(np.abs(errors) <= times * stated) for times in (1, 2))
        sizes = f"{errors.mean():.3f} | {np.mean(errors**2) ** 0.5:.3f} | {np.median(stated):.3f}"
        print(f"{name} | {sizes} | {once:.0%} | {twice:.0%}", flush=True)
        if once < COVERAGE - 2 * (COVERAGE * (1 - COVERAGE) / trials) ** 0.5:
            short.append(name)
    for law in scaling_laws(best_rates(authors_points())).query("quantity == 'best_rate'").iloc:
        found = f"{law.exponent:.3f} ± {law.uncertainty:.3f}, bend {law.bend:.2f}"
        print(f"The authors' {law.schedule} rate: ξ = {found}")
    sys.exit(f"Covered less than {COVERAGE:.0%}: {'; '.join(short)}." if short else 0)


if __name__ == "__main__":
    main()
