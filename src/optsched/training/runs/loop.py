"""Train runs of either model, alone or stacked: resume or branch, evaluate, save, and record."""

import os
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from optsched import __version__
from optsched.errors import InputError
from optsched.files.lock import exclusive
from optsched.files.results import PathLike, provenance, read_json
from optsched.schedules import Schedule, as_schedule
from optsched.training.data.stream import data_label
from optsched.training.runs.checkpoint import load_checkpoint
from optsched.training.runs.history import History
from optsched.training.runs.store import RunStore, is_finished, read_result
from optsched.training.trainers.build import build_stack
from optsched.training.trainers.recipe import LanguageRecipe, Machine, Recipe
from optsched.training.trainers.stack import Stack


@dataclass(frozen=True)
class Member:
    """One run of a stack.

    Attributes:
        schedule: Its rates. Its length, batch and momentum must be those of the other members.
        folder: Where its logs, checkpoints and result go.
        relatives: Folders of runs that may have trained its first steps already.
        keep: The steps whose checkpoints outlast the run.
    """

    schedule: Schedule
    folder: Path
    relatives: Sequence[Path] = ()
    keep: Sequence[int] = ()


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
    """`train_together` for a single `Member`, given by its fields."""
    member = Member(schedule, Path(folder), relatives, keep)
    return train_together(recipe, [member], data, machine or Machine(), replace=replace)[0]


def train_together(
    recipe: Recipe,
    members: Sequence[Member],
    data: PathLike,
    machine: Machine,
    *,
    replace: bool = False,
) -> list[dict[str, Any]]:
    """Train the members that are not finished, in stacks of up to `machine.stack`.

    Calling it again resumes, or returns at once.

    Args:
        recipe: The model, its optimizer and the seed, which all members share.
        members: The runs.
        data: A folder of prepared data.
        machine: Where and how to train.
        replace: Discard a run that a folder holds under other settings, instead of refusing.

    Returns:
        What each member's result.json then holds.
    """
    if len({member.folder.resolve() for member in members}) < len(members):
        raise InputError("Each run of a stack needs a folder of its own.")
    dataset = read_json(Path(data) / "dataset.json", "dataset")
    # Results say what they were trained on, as they are often copied without the data.
    facts = {"data": data_label(dataset["data"], recipe)}
    facts |= {"classes": dataset["classes"]} if "classes" in dataset else {}
    stores = [
        RunStore(m.folder, recipe, dataset["digest"], as_schedule(m.schedule), m.relatives, m.keep)
        for m in members
    ]
    for first in range(0, len(stores), machine.stack):
        group = stores[first : first + machine.stack]
        with ExitStack() as locks:
            # Taking locks in one order keeps two jobs from waiting for each other.
            for folder in sorted(store.folder for store in group if _is_leader()):
                locks.enter_context(exclusive(folder))
            plan = _agree(_find_starts(group, facts, replace) if _is_leader() else None)
            for step, starts in plan.items():
                stacked = [group[index] for index in starts]
                stack = build_stack(recipe, [s.schedule for s in stacked], Path(data), machine)
                _train(stack, stacked, step, list(starts.values()), machine, facts)
    return _agree([read_result(store.folder) for store in stores] if _is_leader() else None)


def _find_starts(
    stores: list[RunStore], facts: dict[str, Any], replace: bool
) -> dict[int, dict[int, Path | None]]:
    """The checkpoint of each store that has steps to train, grouped by the step that it is at."""
    for store in stores:
        store.check_own_files(replace)
        if is_finished(store.folder):
            store.clear_checkpoints()
        elif history := store.inherited_history():
            _record(store, history, facts, "none (taken from a constant-rate run)", 0, 0.0, 1)
    waiting = {index: store for index, store in enumerate(stores) if not is_finished(store.folder)}
    plan: dict[int, dict[int, Path | None]] = {}
    for index, store in waiting.items():
        step, path = store.latest_checkpoint([other.folder for other in waiting.values()])
        plan.setdefault(step, {})[index] = path
    return plan


def _train(
    stack: Stack,
    stores: list[RunStore],
    first: int,
    starts: list[Path | None],
    machine: Machine,
    facts: dict[str, Any],
) -> None:
    steps, every = stores[0].schedule.steps, stores[0].recipe.evaluate_every
    histories = [_resume(stack, stores, member, start) for member, start in enumerate(starts)]
    saves = {*range(0, steps, machine.checkpoint_every), *(t for s in stores for t in s.keep)}
    stops = sorted(
        t for t in {*saves, *range(0, steps, every), first, steps} if first <= t <= steps
    )
    done, began = first, time.monotonic()
    for stop in stops:
        if stop > done:
            for history, losses in zip(histories, stack.advance(done, stop), strict=True):
                history.extend(losses)
            done = stop
        alive = [history for history in histories if not history.diverged]
        if (stop % every == 0 or stop == steps) and any(stop not in h.held_out for h in alive):
            for history, loss in zip(histories, stack.evaluate(), strict=True):
                if not history.diverged:
                    history.held_out[stop] = loss
            _show_progress(alive, first, steps, time.monotonic() - began)
        # Results are written one by one. A kill among them must leave the rest nothing to train.
        ending = len(stores) > 1 and (stop == steps or not alive)
        if stop > first and (ending or (alive and stop in saves)) and _is_leader():
            _save(stack, stores, histories, stop)
        if not alive:
            break
    if _is_leader():
        seconds = time.monotonic() - began
        for store, history in zip(stores, histories, strict=True):
            trained = max(history.steps - first, 0)
            _record(store, history, facts, stack.device_name, trained, seconds, len(stores))


def _resume(stack: Stack, stores: list[RunStore], member: int, start: Path | None) -> History:
    store, history, origin = stores[member], History([], {}), "new weights"
    if start:
        history, state = load_checkpoint(start)
        if history.steps < store.schedule.steps:
            history = history.until(history.steps, store.recipe.evaluate_every)
        stack.load(member, state)
        origin = f"{start.parent.name}/{start.name}"
    if _is_leader():
        company = f", in a stack of {len(stores)}" if len(stores) > 1 else ""
        store.note(
            f"Starting {store.folder.name} at step {history.steps} of {store.schedule.steps} from "
            f"{origin}, on {stack.device_name} with {_processes()} processes{company}."
        )
    return history


def _save(stack: Stack, stores: list[RunStore], histories: list[History], step: int) -> None:
    """No member's older checkpoint goes until all have the new one, so they resume together."""
    names = [store.folder.name for store in stores]
    for member, (store, history) in enumerate(zip(stores, histories, strict=True)):
        store.save(step, history, stack.state(member), names)
    for store, history in zip(stores, histories, strict=True):
        store.clear_before(step)
        if step < store.schedule.steps:
            history.write(store.folder, np.repeat(store.schedule.lr, store.schedule.lengths))


def _show_progress(histories: list[History], first: int, steps: int, seconds: float) -> None:
    done = histories[0].steps
    losses = " ".join(f"{history.held_out[done]:.4f}" for history in histories)
    line = f"step {done}/{steps}  held-out loss {losses}"
    if first < done < steps:
        line += f"  {seconds * (steps - done) / (done - first) / 60:.1f} minutes left"
    if _is_leader():
        print(line, flush=True)


def _record(
    store: RunStore,
    history: History,
    facts: dict[str, Any],
    device: str,
    trained: int,
    seconds: float,
    members: int,
) -> None:
    schedule, loss = store.schedule, history.final_loss()
    history.write(store.folder, np.repeat(schedule.lr, schedule.lengths))
    result = provenance(
        "run",
        store.settings(schedule.steps),
        device=device,
        **facts,
        processes=_processes(),
        steps=schedule.steps,
        diverged_at=history.steps - 1 if loss is None else None,
        held_out_loss=loss,
        last_attempt={"steps": trained, "seconds": seconds, "stack": members},
    )
    olmo = isinstance(store.recipe, LanguageRecipe) and not store.recipe.network
    libraries = ["torch", "ai2-olmo"] if olmo else ["torch"]
    result["versions"] |= {"optsched": __version__} | {n: metadata.version(n) for n in libraries}
    store.finish(result, history.steps)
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
