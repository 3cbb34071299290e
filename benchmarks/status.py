"""Score `status` on public runs, seen to half-way: python benchmarks/status.py CURVES.

CURVES is as for planning.py and forecast.py. A sweep's smaller models are fitted, and its largest
is watched. Where there is one size, shorter runs are fitted. A drift is planted by multiplying the
last losses that were seen.

Then each grid of Step Law's largest model is trained side by side, and looked at after every tenth
of its steps. `status` stops the runs that it says can be stopped. Successive halving stops the half
with the higher loss after an eighth, a quarter and a half of the steps.
"""

import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from optsched import forecast
from optsched.forecast.models.across_sizes.fitting import fit_finished
from optsched.forecast.plans.prediction import finals
from optsched.forecast.plans.status import judge_runs
from optsched.forecast.runs.from_logs import with_losses
from optsched.forecast.runs.from_table import finished_run
from optsched.forecast.runs.run import Run
from optsched.forecast.runs.table import read_rows

Case = tuple[str, forecast.Forecaster, list[Run]]
# The share by which each loss is raised, given how far through the seen steps it is.
FAULTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "false alarms": lambda x: 0 * x,
    "2% jump caught": lambda x: 0.02 * (x > 0.8),
    "2% slow rise caught": lambda x: 0.02 * ((x - 0.6) / 0.4).clip(0, 1),
    "healed spike called a drift": lambda x: 0.06 * (x > 0.6) * np.exp(-abs(x - 0.6) / 0.05),
}
SMALLEST_GRID = 30


def seen(run: Run, share: float, fault: str = "false alarms") -> Run:
    """`run` after this `share` of its steps, with a `fault`."""
    kept = run.loss_steps <= share * run.steps
    steps = run.loss_steps[kept]
    losses = run.losses[kept] * (1 + FAULTS[fault](steps / steps.max(initial=1)))
    return replace(run, loss_steps=steps, losses=losses)


def sweep(folder: Path, largest: float) -> Case:
    """A fit to the runs in `folder` of up to the `largest` size, and the larger runs."""
    runs = [finished_run(row) for row in read_rows(folder / "runs.csv")[1]]
    fit = fit_finished([run for run in runs if run.parameters <= largest])
    top = max(run.parameters for run in runs)
    return folder.name, fit, [run for run in runs if run.parameters == top]


def one_size(name: str, fitted: list[forecast.Log], watched: list[forecast.Log]) -> Case:
    fit = forecast.fit(fitted)
    return name, fit, [with_losses(fit.run_of(log.schedule), log) for log in watched]


def slimpajama(curves: Path) -> Case:
    logs = {p.stem: forecast.read_log(p) for p in sorted(curves.glob("slimpajama-124M/*.csv"))}
    usual = [n for n in logs if n.startswith(("cosine10", "linear0.2")) and n.endswith("15000")]
    long = [log for name, log in logs.items() if name.endswith("25000")]
    return one_size("slimpajama", [logs[name] for name in usual], long)


def cases(curves: Path) -> Iterator[Case]:
    yield sweep(curves / "steplaw", 2.5e8)
    yield sweep(curves / "marin", 2e8)
    yield slimpajama(curves)
    files = sorted(curves.glob("multipower/100M/*.csv"))
    logs = {p.stem: forecast.read_log(p, warmup=2160) for p in files}
    fitted = [logs.pop(name) for name in ("cosine_24000", "constant_24000", "wsdcon_9")]
    yield one_size("multipower", fitted, list(logs.values()))


def score(fit: forecast.Forecaster, runs: Sequence[Run]) -> dict[str, float]:
    """The rates of alarms are among the runs that it was not too early to judge."""
    truth = {run.name: run.final_loss for run in runs}
    found = {f: judge_runs(fit, [seen(run, 0.5, f) for run in runs]) for f in FAULTS}
    ends = [(x.loss, truth[x.name]) for x in found["false alarms"] if x.loss]
    scores = {
        "runs": len(runs),
        "error": np.mean([abs(loss.value - true) for loss, true in ends]),
        "error before it began": np.mean(
            [abs(x.value - r.final_loss) for x, r in zip(finals(fit, runs), runs, strict=True)]
        ),
        "covered %": 100 * np.mean([loss.low <= true <= loss.high for loss, true in ends]),
        "too early %": 100 * np.mean([x.verdict == "too early" for x in found["false alarms"]]),
    }
    for fault, each in found.items():
        alarms = [x.verdict != "on track" for x in each if x.verdict != "too early"]
        scores[f"{fault} %"] = 100 * np.mean(alarms)
    return scores


def by_status(fit: forecast.Forecaster, grid: Sequence[Run]) -> dict[str, float]:
    """The share of its steps at which each run of `grid` is stopped."""
    ends = dict.fromkeys((run.name for run in grid), 1.0)
    for share in np.arange(1, 10) / 10:
        for each in judge_runs(fit, [seen(run, share) for run in grid if ends[run.name] == 1]):
            ends[each.name] = share if each.can_stop else 1.0
    return ends


def by_halving(fit: forecast.Forecaster, grid: Sequence[Run]) -> dict[str, float]:
    ends, alive = dict.fromkeys((run.name for run in grid), 1.0), list(grid)
    for share in (1 / 8, 1 / 4, 1 / 2):
        alive.sort(key=lambda run: np.interp(share * run.steps, run.loss_steps, run.losses))
        alive, stopped = alive[: -(len(alive) // 2)], alive[-(len(alive) // 2) :]
        ends |= {run.name: share for run in stopped}
    return ends


def print_savings(fit: forecast.Forecaster, runs: Sequence[Run]) -> None:
    grids = defaultdict(list)
    for run in runs:
        grids[f"{run.settings.tokens:.1e}"].append(run)
    full = [grid for grid in grids.values() if len(grid) >= SMALLEST_GRID]
    for stop in (by_status, by_halving):
        saved, regrets = [], []
        for grid in full:
            ends = stop(fit, grid)
            kept = min(run.final_loss for run in grid if ends[run.name] == 1)
            saved.append(1 - np.mean(list(ends.values())))
            regrets.append(kept / min(run.final_loss for run in grid) - 1)
        print(
            f"{stop.__name__}: saves {np.mean(saved):.0%} of the compute, keeps the best run in "
            f"{regrets.count(0)} of {len(full)} grids, and ends {np.mean(regrets):.3%} above it"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, fitted, watched in cases(Path(sys.argv[1])):
        print(name, *(f"{k} {v:.3g}" for k, v in score(fitted, watched).items()), sep="; ")
        if name == "steplaw":
            print_savings(fitted, watched)
            began = time.process_time()
            judge_runs(replace(fitted), [seen(watched[0], 0.5)])
            print(f"One run is judged in {time.process_time() - began:.2f} CPU seconds", flush=True)
