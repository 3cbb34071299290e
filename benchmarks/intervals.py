"""Coverage and width of 90% intervals, far from the data: python benchmarks/intervals.py FOLDER.

FOLDER holds the public curves: steplaw and marin (each with a runs.csv), slimpajama-124M, and
multipower/25M and 100M. There are two kinds of split:

- half: a run is forecast from its own first half;
- longer: a run is forecast from one to three runs of the same model that are about half as long.

The curves fall into two parts that share no run. The allowances in forecast/uncertainty.py were
chosen on the part "choose", so only the part "score" tests them.
"""

import argparse
import csv
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from optsched.errors import InputError
from optsched.forecast import Fit, Log, fit, predict, read_log
from optsched.schedules import Schedule

MULTIPOWER_WARMUP = 2160
ABOUT_TWICE = (1.6, 3.0)


@dataclass(frozen=True)
class Entry:
    """A run. Those of one `model` differ only in their schedule."""

    path: Path
    model: tuple[str, ...]
    steps: int
    peak: float
    warmup: int | None = None

    def read(self) -> Log:
        return read_log(self.path, warmup=self.warmup)


@dataclass(frozen=True)
class Case:
    curves: str
    split: str
    fitted: list[Log]
    target: Log


def table_entries(folder: Path, part: int) -> list[Entry]:
    """Every other model size, so that each part has small and large ones."""
    with (folder / "runs.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    sizes = sorted({row["parameters"] for row in rows}, key=float)[part::2]
    shared = ("parameters", "batch", "weight_decay", "warmup", "adam_beta1", "adam_beta2")
    return [
        Entry(
            folder / row["log"],
            tuple(row.get(name, "") for name in shared),
            int(row["steps"]),
            float(row["peak_lr"]),
        )
        for row in rows
        if row["parameters"] in sizes and row["log"]
    ]


def slimpajama_entries(folder: Path, part: int) -> list[Entry]:
    """Every other peak rate, as the runs of one peak branch from one another."""
    settings = {file: file.stem.split("_lr")[1].split("_steps") for file in folder.glob("*.csv")}
    peaks = sorted({peak for peak, _ in settings.values()}, key=float)[part::2]
    return [
        Entry(file, (), int(steps), float(peak))
        for file, (peak, steps) in sorted(settings.items())
        if peak in peaks
    ]


def multipower_entries(folder: Path, part: int) -> list[Entry]:
    files = sorted((folder / ("25M", "100M")[part]).glob("*.csv"))
    lengths = [read_log(file, warmup=MULTIPOWER_WARMUP).schedule.steps for file in files]
    return [Entry(f, (), n, 3e-4, MULTIPOWER_WARMUP) for f, n in zip(files, lengths, strict=True)]


def first_half(log: Log) -> Log:
    seen = log.steps <= log.schedule.steps / 2
    end = int(log.steps[seen].max(initial=1))
    starts = log.schedule.starts[log.schedule.starts < end]
    schedule = Schedule(log.schedule.lr[: len(starts)], lengths=np.diff(starts, append=end))
    return Log(schedule, log.steps[seen], log.losses[seen], name=log.name)


def halves(curves: str, entries: list[Entry], random: np.random.Generator) -> Iterator[Case]:
    for index in random.permutation(len(entries)):
        log = entries[index].read()
        yield Case(curves, "half", [first_half(log)], log)


def longer(curves: str, entries: list[Entry], random: np.random.Generator) -> Iterator[Case]:
    """The shorter runs have the peaks nearest to the target's, and one of them has the same."""
    for index in random.permutation(len(entries)):
        target = entries[index]
        shorter = [
            entry
            for entry in (entries[i] for i in random.permutation(len(entries)))
            if entry.model == target.model
            and ABOUT_TWICE[0] <= target.steps / entry.steps <= ABOUT_TWICE[1]
        ]
        shorter.sort(key=lambda entry: abs(np.log(entry.peak / target.peak)))
        if shorter and abs(np.log(shorter[0].peak / target.peak)) < 0.05:
            chosen = shorter[: random.integers(1, 4)]
            yield Case(curves, "longer", [entry.read() for entry in chosen], target.read())


def fitted_cases(folder: Path, part: int, count: int) -> Iterator[tuple[Case, Fit]]:
    """Up to `count` cases of each split and set, and twice that of the one with training losses."""
    sets = {
        "steplaw (training)": table_entries(folder / "steplaw", part),
        "marin (held-out)": table_entries(folder / "marin", part),
        "slimpajama (held-out)": slimpajama_entries(folder / "slimpajama-124M", part),
        "multipower (held-out)": multipower_entries(folder / "multipower", part),
    }
    for curves, entries in sets.items():
        for split in (halves, longer):
            left = count * (2 if "training" in curves else 1)
            for case in split(curves, entries, np.random.default_rng(part)):
                try:
                    model = fit(case.fitted)
                except InputError:  # Too few losses.
                    continue
                yield case, model
                if (left := left - 1) == 0:
                    break


def score(case: Case, model: Fit) -> list[float]:
    """Whether the last loss is covered, the share covered beyond the fit, the width, the error."""
    log = case.target
    forecast = predict(model, Log(log.schedule, log.steps, log.losses))
    beyond = np.isfinite(log.losses) & (log.steps > max(run.steps for run in model.runs))
    truth, loss, low, high = (
        values[beyond] for values in (log.losses, forecast.loss, forecast.low, forecast.high)
    )
    inside = (low <= truth) & (truth <= high)
    return [inside[-1], inside.mean(), (high - low)[-1] / truth[-1], abs(loss / truth - 1)[-1]]


def print_table(results: list[tuple[Case, Fit]]) -> None:
    groups = defaultdict(list)
    for case, model in results:
        scores = score(case, model)
        groups[case.split, case.curves].append(scores)
        groups[case.split, "all"].append(scores)
    print(
        "| split | curves | cases | final loss covered | curve covered | median width "
        "| width under 5% | median error |\n|" + " --- |" * 8
    )
    for (split, curves), rows in sorted(groups.items()):
        final, along, width, error = np.array(rows).T
        print(
            f"| {split} | {curves} | {len(rows)} | {final.mean():.0%} | {along.mean():.0%} "
            f"| {np.median(width):.1%} | {np.mean(width < 0.05):.0%} | {np.median(error):.2%} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--part", choices=["choose", "score"], default="score")
    parser.add_argument("--cases", type=int, default=20, help="of each split and set")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print_table(list(fitted_cases(options.folder, int(options.part == "score"), options.cases)))


if __name__ == "__main__":
    main()
