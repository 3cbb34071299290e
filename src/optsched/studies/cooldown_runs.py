"""The two stages of a `Trial` that run in the training environment. Both resume after a kill."""

from itertools import groupby
from pathlib import Path

import numpy as np

from optsched.errors import InputError
from optsched.files.results import provenance, read_json, write_json
from optsched.measure import at_checkpoint
from optsched.schedules import Schedule, read_schedule
from optsched.studies.cooldown_trial import Trial
from optsched.training.runs.checkpoint import load_checkpoint
from optsched.training.runs.loop import Member, train_together
from optsched.training.trainers.plain import PlainNetwork


def measure_checkpoints(trial: Trial, code: str, out: str) -> None:
    """Train the trunks, and list in `out` each checkpoint's measurement, or why it has none.

    A measurement is made again only if its settings or the fingerprint of its `code` change.
    """
    trunks = [
        Member(trial.trunk(rate).schedule(), trial.folder(rate), keep=trial.kept)
        for rate in trial.rates
    ]
    train_together(trial.recipe, trunks, trial.data, trial.machine)
    plain = PlainNetwork(trial.recipe, trial.steps, Path(trial.data), trial.machine)
    start, stop, _ = trial.fresh
    entries = []
    for rate, step in trial.checkpoints:
        name = f"measurement{step}_from{start}_to{stop}_budget{trial.budget}_{code[:8]}.json"
        path, entry = trial.folder(rate) / name, {"rate": rate, "step": step}
        try:
            if not path.exists():
                if not _load(plain, trial.folder(rate), step, rate):
                    raise InputError(f"The run at the rate {rate:g} diverged before step {step}.")
                at_checkpoint(
                    plain.network,
                    plain.optimizer,
                    plain.batches(start, stop),
                    accumulation=plain.accumulation,
                    max_grad_norm=plain.clip,
                    budget=trial.budget,
                ).save(path)
            entries.append(entry | {"measurement": str(path)})
        except InputError as error:  # Such as a user's optimizer. The other figures still stand.
            print(error, flush=True)
            entries.append(entry | {"refused": str(error)})
    write_json(out, provenance("cooldowns", {"rate_unit": plain.rate_unit}, checkpoints=entries))


def train_cooldowns(trial: Trial, planned: str, out: str) -> None:
    """Run the cooldowns that `planned` lists, and write them to `out` with their real changes."""
    content = read_json(planned, "cooldowns")
    for (step, length), group in groupby(content["cooldowns"], lambda r: (r["step"], r["length"])):
        members = []
        for row in group:
            before = trial.trunk(row["rate"]).schedule().lr[:step]
            whole = Schedule(np.concatenate([before, read_schedule(row["schedule"]).lr]))
            # A run that ends clears those of its relatives' checkpoints that it does not keep.
            keep, trunk = (*trial.kept, step + length), trial.folder(row["rate"])
            members.append(Member(whole, Path(row["schedule"]).with_suffix(""), [trunk], keep))
        train_together(trial.recipe, members, trial.data, trial.machine, replace=True)

    plain = PlainNetwork(trial.recipe, trial.steps, Path(trial.data), trial.machine)

    def score(folder: Path, step: int) -> float | None:
        loaded = _load(plain, folder, step, 0.0)
        return plain.score(*trial.fresh[1:], trial.scored_targets) if loaded else None

    starts = {(row["rate"], row["step"]) for row in content["cooldowns"]}
    losses = {(rate, step): score(trial.folder(rate), step) for rate, step in starts}
    for row in content["cooldowns"]:
        row["loss"] = losses[row["rate"], row["step"]]
        after = score(Path(row["schedule"]).with_suffix(""), row["step"] + row["length"])
        row["real"] = after - row["loss"] if after is not None and np.isfinite(after) else None
    write_json(out, content)


def _load(plain: PlainNetwork, folder: Path, step: int, rate: float) -> bool:
    """A run that diverged has no checkpoint."""
    path = folder / f"step{step}.npz"
    if path.exists():
        plain.load(load_checkpoint(path)[1], rate)
    return path.exists()
