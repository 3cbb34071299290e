"""The runs of the closed loop: short ones to fit, then a recommendation against tuned decays."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from optsched.errors import InputError
from optsched.files.results import provenance, read_json, write_json
from optsched.schedules import Schedule, as_schedule, cosine, linear, warmup_stable_decay
from optsched.training.data.stream import data_label
from optsched.training.runs.loop import Member, train_together
from optsched.training.trainers.recipe import Machine, Recipe

RIVALS = {"linear": linear, "cosine": cosine}


@dataclass(frozen=True)
class Bench:
    """One model and its data. Finished runs under `folder` are not trained again."""

    recipe: Recipe
    machine: Machine
    data: str
    folder: Path
    warmup: int

    def losses(
        self, schedules: dict[str, Schedule], seed: int, evaluations: int = 1
    ) -> list[float | None]:
        """Train runs of one length, by name. Their final held-out losses; None if diverged."""
        members = [Member(schedule, self.folder / name) for name, schedule in schedules.items()]
        every = max(members[0].schedule.steps // evaluations, 1)
        recipe = replace(self.recipe, seed=seed, evaluate_every=every)
        results = train_together(recipe, members, self.data, self.machine, replace=True)
        return [result["held_out_loss"] for result in results]

    def record(self, path: str, settings: dict[str, Any], **content: Any) -> None:
        """Write a stage's outcome, with the name of the data."""
        data = data_label(
            read_json(Path(self.data) / "dataset.json", "dataset")["data"], self.recipe
        )
        write_json(path, provenance("closed_loop", settings, data=data, **content))


def train_short(
    bench: Bench, out: str, steps: int, rates: list[float], seed: int, evaluations: int
) -> None:
    """A late decay at each rate shows the noise there; one long decay shows how it fades."""
    middle = sorted(rates)[len(rates) // 2]
    schedules = {f"short_linear_lr{middle:g}": linear(steps, middle, warmup=bench.warmup)}
    for rate in rates:
        late = warmup_stable_decay(steps, rate, steps // 4, warmup=bench.warmup)
        schedules[f"short_wsd_lr{rate:g}"] = late
    bench.losses(schedules, seed, evaluations)
    logs = [str(bench.folder / name / "held_out.csv") for name in schedules]
    bench.record(out, {"steps": steps, "rates": rates, "seed": seed}, logs=logs)


def train_long(
    bench: Bench,
    out: str,
    recommended: str,
    first_peak: float,
    seeds: list[int],
    tuning_seed: int,
    tuning_runs: int,
    tuning_ratio: float,
) -> None:
    """Tune each rival's peak by real runs at full length, then train all three on fresh seeds."""
    schedules = {"optimal": as_schedule(recommended)}
    steps, tuning = schedules["optimal"].steps, {}
    for name, family in RIVALS.items():

        def trial(peak: float, name: str = name) -> float | None:
            schedule = RIVALS[name](steps, peak, warmup=bench.warmup)
            return bench.losses({f"tune_{name}_lr{peak:g}": schedule}, tuning_seed)[0]

        tried = search_peak(trial, first_peak, tuning_ratio, tuning_runs)
        best = min(tried, key=lambda peak: tried[peak] or math.inf)
        if tried[best] is None:
            raise InputError(f"Every {name} run diverged; raise closed_loop.tuning_runs.")
        schedules[name] = family(steps, best, warmup=bench.warmup)
        tuning[name] = {"peak": best, "tried": sorted(tried.items())}
    by_seed = [
        bench.losses({f"{name}_seed{seed}": each for name, each in schedules.items()}, seed)
        for seed in seeds
    ]
    losses = dict(zip(schedules, zip(*by_seed, strict=True), strict=True))
    settings = {"steps": steps, "warmup": bench.warmup, "seeds": seeds}
    bench.record(out, settings, losses=losses, tuning=tuning)


def search_peak(
    loss_at: Callable[[float], float | None], first: float, ratio: float, most_runs: int
) -> dict[float, float | None]:
    """Walk a geometric grid from `first` until the best rate has a worse one on each side."""
    tried: dict[float, float | None] = {}
    peaks = {rung: float(f"{first * ratio**rung:.3g}") for rung in range(-most_runs, most_runs + 1)}
    waiting = [0]
    while waiting and len(tried) < most_runs:
        tried[peaks[waiting[0]]] = loss_at(peaks[waiting[0]])
        done = [rung for rung, peak in peaks.items() if peak in tried]
        best = min(done, key=lambda rung: tried[peaks[rung]] or math.inf)
        waiting = [rung for rung in (best - 1, best + 1) if rung not in done]
    return tried
