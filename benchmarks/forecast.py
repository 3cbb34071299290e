"""Score forecasts on runs that were not fitted: python benchmarks/forecast.py FOLDER.

FOLDER, and each folder under it, is one model's logs as CSV. The file names pick the protocol:

- cosine_24000, constant_24000 and wsdcon_9 among them: the Multi-Power Law's;
- SCHEDULE_lrPEAK_stepsT: fits to six runs, across peak rates and from shorter runs to longer;
- anything else: each run is left out in turn.

A folder with a runs.csv holds several models, and is skipped.

The baseline is the paper's law for a constant rate, L = L0 + A·(Σ η)^−α + B·η, by least squares.
"""

import argparse
import re
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import spearmanr

from optsched.errors import InputError
from optsched.forecast import Log, fit, predict, read_log

MULTIPOWER_FITTED = {"cosine_24000", "constant_24000", "wsdcon_9"}
MULTIPOWER_WARMUP = 2160
# Other triples with a slow or late decay, a sudden drop and a long stretch at the peak.
MULTIPOWER_OTHERS = [
    {"cosine_24000", "wsd_20000_24000", "wsdcon_18"},
    {"constant_24000", "wsdld_20000_24000", "wsdcon_3"},
    {"cosine_24000", "wsdld_20000_24000", "wsdcon_3"},
    {"constant_24000", "wsd_20000_24000", "wsdcon_9"},
]
GRID_NAME = re.compile(r".+_lr([\d.e-]+)_steps(\d+)")
GRID_PEAKS = (5e-4, 2e-3)
COLUMNS = [
    "curves",
    "protocol",
    "fits",
    "error",
    "worst fit",
    "baseline",
    "worst relative",
    "rank",
    "covered",
    "half-width",
    "s a fit",
]

Split = tuple[list[Log], list[Log]]
Protocol = tuple[str, list[Split], bool]  # Its name, its splits, and whether only ends are scored.


def baseline(fitted: list[Log]) -> Callable[[Log], np.ndarray]:
    peak = max(log.schedule.lr.max() for log in fitted)

    def law(x: np.ndarray, log: Log) -> np.ndarray:
        rates, done = log.schedule.lr / peak, np.maximum(log.steps - 1, 0)
        return x[0] + x[1] * (np.cumsum(rates)[done] / 1e3 + 1e-9) ** -x[2] + x[3] * rates[done]

    def residuals(x: np.ndarray) -> np.ndarray:
        late = [(law(x, log) - log.losses)[log.steps >= log.steps[-1] / 10] for log in fitted]
        return np.nan_to_num(np.concatenate(late))

    lowest = min(np.nanmin(log.losses) for log in fitted)
    x = least_squares(residuals, [0.8 * lowest, 1, 0.5, 0.1], bounds=(0, np.inf)).x
    return lambda log: law(x, log)


def score(splits: list[Split], ends_only: bool) -> list[str]:
    rows, seconds, ranks = [], [], []
    for fitted, held_out in splits:
        began = time.process_time()
        model = fit(fitted)
        seconds.append(time.process_time() - began)
        simple, curves, ends = baseline(fitted), [], []
        for log in held_out:
            forecast = predict(model, Log(log.schedule, log.steps, log.losses))
            rows_scored = np.flatnonzero(np.isfinite(log.losses))[-1 if ends_only else 0 :]
            truth, loss, low, high, plain = (
                values[rows_scored]
                for values in (log.losses, forecast.loss, forecast.low, forecast.high, simple(log))
            )
            curves.append(
                [
                    np.mean(abs(loss - truth)),
                    np.mean(abs(plain - truth)),
                    np.max(abs(loss / truth - 1)),
                    np.mean((low <= truth) & (truth <= high)),
                    np.mean(high - low) / 2,
                ]
            )
            ends.append((loss[-1], truth[-1]))
        rows.append(np.mean(curves, axis=0))
        if ends_only and len(ends) > 2:
            ranks.append(spearmanr(ends).statistic)
    error, plain, worst, covered, width = np.mean(rows, axis=0)
    return [
        str(len(splits)),
        *(f"{value:.5f}" for value in (error, max(row[0] for row in rows), plain, worst)),
        f"{np.mean(ranks):.2f}" if ranks else "",
        f"{covered:.0%}",
        f"{width:.4f}",
        f"{np.median(seconds):.1f}",
    ]


def multipower(logs: dict[str, Log]) -> Iterator[Protocol]:
    def split(names: set[str]) -> Split:
        return [logs[n] for n in sorted(names)], [logs[n] for n in logs if n not in names]

    yield "Multi-Power Law's three; every row", [split(MULTIPOWER_FITTED)], False
    if others := [split(names) for names in MULTIPOWER_OTHERS if names <= set(logs)]:
        yield "other triples; every row", others, False


def grid(logs: dict[str, Log], choices: int, seed: int) -> Iterator[Protocol]:
    random = np.random.default_rng(seed)
    matches = {log: GRID_NAME.fullmatch(name) for name, log in logs.items()}
    peak = {log: float(match[1]) for log, match in matches.items()}
    steps = {log: int(match[2]) for log, match in matches.items()}
    runs = [log for log in peak if GRID_PEAKS[0] <= peak[log] <= GRID_PEAKS[1]]

    def six(pool: list[Log]) -> list[Log]:
        """At random, but spread evenly over the peak rates."""
        groups = [[log for log in pool if peak[log] == p] for p in sorted({peak[x] for x in pool})]
        shuffled = [[group[i] for i in random.permutation(len(group))] for group in groups]
        return [group[i] for i in range(6) for group in shuffled if i < len(group)][:6]

    def others(fitted: list[Log]) -> Split:
        return fitted, [log for log in runs if log not in fitted]

    yield "six, two a peak; final", [others(six(runs)) for _ in range(choices)], True
    anyhow = [random.choice(len(runs), 6, replace=False) for _ in range(choices)]
    yield "any six; final", [others([runs[i] for i in chosen]) for chosen in anyhow], True
    for short, long in zip(lengths := sorted({steps[x] for x in runs}), lengths[1:], strict=False):
        before, after = ([log for log in runs if steps[log] == n] for n in (short, long))
        title = f"of {short:,} steps to {long:,}; final"
        yield f"six {title}", [(six(before), after) for _ in range(choices)], True
        yield f"all {title}", [(before, after)], True
    if outside := [log for log in peak if log not in runs]:
        yield "six to other peaks; final", [(six(runs), outside) for _ in range(choices)], True


def protocols(files: list[Path], options: argparse.Namespace) -> Iterator[Protocol]:
    is_multipower = {file.stem for file in files} > MULTIPOWER_FITTED
    warmup = MULTIPOWER_WARMUP if is_multipower else options.warmup
    logs = {file.stem: read_log(file, warmup=warmup) for file in files}
    if is_multipower:
        yield from multipower(logs)
    elif len(logs) > 6 and all(map(GRID_NAME.fullmatch, logs)):
        yield from grid(logs, options.choices, options.seed)
    else:
        runs = list(logs.values())
        yield "leave one out; final", [([x for x in runs if x is not y], [y]) for y in runs], True


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--choices", type=int, default=10, help="random choices of six runs")
    parser.add_argument("--seed", type=int, default=1, help="of those choices")
    parser.add_argument("--warmup", type=int, help="steps of warm-up that the logs omit")
    options = parser.parse_args()
    folders = sorted({file.parent for file in options.folder.rglob("*.csv")})
    folders = [folder for folder in folders if len(list(folder.glob("*.csv"))) > 1]
    folders = [folder for folder in folders if not (folder / "runs.csv").exists()]
    if not folders:
        parser.error(f"{options.folder} holds no folder of two or more CSV logs")
    warnings.simplefilter("ignore")
    print("|", " | ".join(COLUMNS), "|\n|" + " --- |" * len(COLUMNS))
    try:
        for folder in folders:
            for title, splits, ends_only in protocols(sorted(folder.glob("*.csv")), options):
                print(
                    "|",
                    " | ".join([folder.name, title, *score(splits, ends_only)]),
                    "|",
                    flush=True,
                )
    except InputError as error:
        parser.exit(2, f"Error: {error}\n")


if __name__ == "__main__":
    main()
