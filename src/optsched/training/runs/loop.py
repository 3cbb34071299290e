"""Train one run of either model: resume or branch, evaluate, save, and record the result."""

import os
import time
from collections.abc import Sequence
from contextlib import nullcontext
from importlib import metadata
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from optsched import __version__
from optsched.files.lock import exclusive
from optsched.files.results import PathLike, provenance, read_json
from optsched.schedules import Schedule
from optsched.training.runs.checkpoint import State, load_checkpoint
from optsched.training.runs.history import History
from optsched.training.runs.store import RunStore, is_finished, read_result
from optsched.training.trainers.recipe import Machine, Recipe, ResNetRecipe


class Learner(Protocol):
    """A model with its optimizer and data."""

    device_name: str

    def advance(self, start: int, stop: int) -> list[float]:
        """Apply the updates start .. stop − 1, or stop soon after one diverges."""

    def evaluate(self) -> float: ...

    def state(self) -> State: ...

    def load(self, state: State) -> None: ...


def train(
    recipe: Recipe,
    schedule: Schedule,
    data: PathLike,
    folder: PathLike,
    machine: Machine | None = None,
    *,
    relatives: Sequence[Path] = (),
    keep: Sequence[int] = (),
    replace: bool = False,
) -> dict[str, Any]:
    """Train on the prepared `data`, and return what `folder`/result.json then holds.

    Calling it again resumes, or returns at once. If the folder holds a run with other
    settings, that is an error, unless `replace` allows discarding it.
    """
    machine, folder = machine or Machine(), Path(folder)
    dataset = read_json(Path(data) / "dataset.json", "dataset")
    store = RunStore(folder, recipe, dataset["digest"], schedule, relatives, keep)
    with exclusive(folder) if _is_leader() else nullcontext():
        start = _agree(_find_start(store, dataset, replace) if _is_leader() else None)
        if start != "finished":
            learner = build_learner(recipe, schedule, Path(data), machine)
            _train(learner, store, start, machine, dataset)
    return _agree(read_result(folder) if _is_leader() else None)


def build_learner(recipe: Recipe, schedule: Schedule, data: Path, machine: Machine) -> Learner:
    # Each import takes seconds, so a run pays only for its own model's.
    if isinstance(recipe, ResNetRecipe):
        from optsched.training.trainers.resnet import ResNetLearner

        return ResNetLearner(recipe, schedule, data, machine)
    from optsched.training.trainers.language import LanguageLearner

    return LanguageLearner(recipe, schedule, data, machine)


def _find_start(store: RunStore, dataset: dict[str, Any], replace: bool) -> Path | str | None:
    store.check_own_files(replace)
    if is_finished(store.folder):
        store.clear_checkpoints()
        return "finished"
    if history := store.inherited_history():
        _record(store, history, dataset, "none (taken from a constant-rate run)", 0, 0.0)
        return "finished"
    return store.latest_checkpoint()


def _train(
    learner: Learner, store: RunStore, start: Path | None, machine: Machine, dataset: dict[str, Any]
) -> None:
    steps, every = store.schedule.steps, store.recipe.evaluate_every
    history = History([], {})
    if start:
        history, state = load_checkpoint(start)
        history = history.until(history.steps, every)
        learner.load(state)
        del state
    first, began = history.steps, time.monotonic()
    if _is_leader():
        origin = f"from {start.parent.name}/{start.name}" if start else "from new weights"
        store.note(
            f"Starting {store.folder.name} at step {first} of {steps} {origin}, on "
            f"{learner.device_name} with {_processes()} processes."
        )
    rates = np.repeat(store.schedule.lr, store.schedule.lengths)
    saves = {*range(0, steps, machine.checkpoint_every), *store.keep}
    for stop in sorted(t for t in {*saves, *range(0, steps, every), steps} if first <= t <= steps):
        if stop > history.steps:
            history.extend(learner.advance(history.steps, stop))
        if history.diverged:
            break
        if (stop % every == 0 or stop == steps) and stop not in history.held_out:
            history.held_out[stop] = learner.evaluate()
            if _is_leader():
                _show_progress(history, first, steps, time.monotonic() - began)
        if stop in saves and stop > first and _is_leader():
            store.save(history, learner.state())
            history.write(store.folder, rates)
    if _is_leader():
        seconds = time.monotonic() - began
        _record(store, history, dataset, learner.device_name, history.steps - first, seconds)


def _show_progress(history: History, first: int, steps: int, seconds: float) -> None:
    done = history.steps
    line = f"step {done}/{steps}  held-out loss {history.held_out[done]:.4f}"
    if first < done < steps:
        line += f"  {seconds * (steps - done) / (done - first) / 60:.1f} minutes left"
    print(line, flush=True)


def _record(
    store: RunStore,
    history: History,
    dataset: dict[str, Any],
    device: str,
    trained: int,
    seconds: float,
) -> None:
    schedule, loss = store.schedule, history.final_loss()
    history.write(store.folder, np.repeat(schedule.lr, schedule.lengths))
    result = provenance(
        "run",
        store.settings(schedule.steps),
        device=device,
        data=dataset["data"],
        processes=_processes(),
        steps=schedule.steps,
        diverged_at=history.steps - 1 if loss is None else None,
        held_out_loss=loss,
        last_attempt={"steps": trained, "seconds": seconds},
    )
    libraries = ["torch"] if isinstance(store.recipe, ResNetRecipe) else ["torch", "ai2-olmo"]
    result["versions"] |= {"optsched": __version__} | {n: metadata.version(n) for n in libraries}
    store.finish(result)
    store.note(f"Diverged at step {history.steps - 1}." if loss is None else "Finished.")


def _processes() -> int:
    return int(os.environ.get("WORLD_SIZE", 1))


def _is_leader() -> bool:
    """Of the processes that torchrun starts, the first does all the writing."""
    return int(os.environ.get("RANK", 0)) == 0


def _agree(value: Any) -> Any:
    """The leader's value, in every process."""
    if _processes() == 1:
        return value
    import torch.distributed

    box = [value]
    torch.distributed.broadcast_object_list(box)
    return box[0]
