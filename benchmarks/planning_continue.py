"""Check `recommend --continue` on real branches: python benchmarks/planning_continue.py CURVES.

CURVES/slimpajama-124M holds the runs of Schaipp et al. (arXiv:2501.18965), whose cooldowns branch
from a constant run. Each kind of fit sees only the 15,000-step runs with a cosine decay or a 20%
cooldown. It is then shown a constant run up to a branch, and forecasts where the real cooldown from
there ends, at step 25,000. Last, it plans each constant run's rest from step 2,400, before any
branch, and the plain cooldown that it names is looked up among the real ones.
"""

import re
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from optsched import forecast
from optsched.forecast.numerics.posterior import Z
from optsched.forecast.plans.continuation import given_so_far
from optsched.forecast.plans.search import Predictor
from optsched.forecast.runs.from_logs import with_losses
from optsched.forecast.runs.table import write_rows
from optsched.logs import Log, read_log
from optsched.schedules import Schedule

STEPS, EARLY = 25_000, 2_400
BRANCH = re.compile(rf"(linear|sqrt)([\d.]+)_lr([\d.]+)_steps{STEPS}")


def cut(log: Log, step: int) -> Log:
    """`log` as it stood at `step`."""
    seen = log.steps <= step
    return Log(Schedule(log.schedule.lr[:step]), log.steps[seen], log.losses[seen], name=log.name)


def fits(folder: Path) -> dict[str, forecast.Fit | forecast.TableFit]:
    """Both kinds of fit to the short runs in `folder`."""
    short = [
        p for kind in ("cosine10", "linear0.2") for p in folder.glob(f"{kind}_*steps15000.csv")
    ]
    with tempfile.TemporaryDirectory() as scratch:
        write_rows(table := Path(scratch) / "runs.csv", ["log"], [[str(p)] for p in sorted(short)])
        return {"logs": forecast.fit(sorted(short)), "table": forecast.fit_runs(table)}


def score(fit: forecast.Fit | forecast.TableFit, folder: Path) -> dict[str, float]:
    """How well `fit` forecasts the branches in `folder`, and chooses among them."""
    branches = {
        m.groups(): read_log(p) for p in folder.iterdir() if (m := BRANCH.fullmatch(p.stem))
    }
    misses, blind, covered, regrets = [], [], [], []
    for rate in sorted({key[2] for key in branches}):
        constant = read_log(folder / f"constant_lr{rate}_steps{STEPS}.csv")
        own = {key[:2]: log for key, log in branches.items() if key[2] == rate}
        for (_, share), branch in own.items():
            so_far = cut(constant, round((1 - float(share)) * STEPS))
            past = with_losses(fit.run_of(so_far.schedule), so_far)
            posterior = given_so_far(Predictor.like(fit, past), past, [branch.schedule], 1)[0]
            truth = branch.losses[-1]
            misses.append(np.exp(posterior.mean[0]) - truth)
            blind.append(forecast.final_loss(fit, branch.schedule).value - truth)
            covered.append(abs(posterior.mean[0] - np.log(truth)) <= Z * posterior.deviation[0])
        plan = forecast.continue_run(fit, cut(constant, EARLY), STEPS, lr_max=float(rate))
        extend = next(way for way in plan.alternatives if way.name == "extend")
        finals = {
            float(share): log.losses[-1] for (kind, share), log in own.items() if kind == "linear"
        }
        # Shapes differ, so the nearest real cooldown is the one that gives up as much of the rate.
        share = 2 * (1 - extend.schedule.lr.mean() / extend.schedule.lr.max())
        regrets.append(finals[min(finals, key=lambda x: abs(x - share))] - min(finals.values()))
    return {
        "branches": len(misses),
        "error": float(np.abs(misses).mean()),
        "error without the run's own losses": float(np.abs(blind).mean()),
        "covered": float(np.mean(covered)),
        "regret of the cooldown": float(np.mean(regrets)),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    runs = (Path(sys.argv[1]) / "slimpajama-124M").resolve()
    for kind, fitted in fits(runs).items():
        scores = ", ".join(f"{name} {value:.3g}" for name, value in score(fitted, runs).items())
        print(f"Fitted as {kind}: {scores}", flush=True)
