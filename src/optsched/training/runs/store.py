"""A run's folder: where the run can start from, and what it leaves behind."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from optsched.errors import InputError
from optsched.files.results import read_json, write_json
from optsched.schedules import Schedule
from optsched.training.runs.checkpoint import (
    checkpoint_header,
    checkpoints,
    save_checkpoint,
    schedule_digest,
)
from optsched.training.runs.history import History
from optsched.training.trainers.recipe import Recipe
from optsched.training.trainers.stack import State

RESULT = "result.json"


def is_finished(folder: Path) -> bool:
    """Whether a run has ended, by reaching its horizon or by diverging."""
    return (folder / RESULT).is_file()


def read_result(folder: Path) -> dict[str, Any]:
    """A finished run's result.json."""
    return read_json(folder / RESULT, "run")


@dataclass(frozen=True)
class RunStore:
    """`relatives` may have trained the first steps already. `keep` are checkpoints to leave."""

    folder: Path
    recipe: Recipe
    data_digest: str
    schedule: Schedule
    relatives: Sequence[Path]
    keep: Sequence[int]

    def settings(self, steps: int) -> dict[str, Any]:
        """All that the weights after `steps` updates depend on."""
        digest = schedule_digest(self.schedule, steps)
        return {**self.recipe.describe(), "data_digest": self.data_digest, "schedule": digest}

    def note(self, event: str) -> None:
        """Snakemake deletes its log before each attempt, so the folder keeps one of its own."""
        print(event, flush=True)
        with (self.folder / "events.log").open("a", encoding="utf-8") as stream:
            stream.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {event}\n")

    def check_own_files(self, replace: bool) -> None:
        """Never carry on from other settings: refuse, or with `replace` say so and start anew."""
        found = {
            path: (t, checkpoint_header(path)["parameters"])
            for t, path in checkpoints(self.folder).items()
        }
        if is_finished(self.folder):
            parameters = read_result(self.folder)["parameters"]
            found[self.folder / RESULT] = (self.schedule.steps, parameters)
        for path, (steps, settings) in found.items():
            wanted = self.settings(steps)
            if differing := ", ".join(_differing(wanted, settings)):
                if not replace:
                    raise InputError(
                        f"{path} was trained with other settings ({differing}); restore them, "
                        f"or delete {self.folder} to start again."
                    )
                self.note(f"Discarding {path.name}, trained with other settings ({differing}).")
                path.unlink()

    def inherited_history(self) -> History | None:
        """The whole run, if a relative has been through it, or has diverged on the way."""
        if self.schedule.batch is not None or self.schedule.beta is not None:
            return None
        for relative in filter(is_finished, self.relatives):
            if read_result(relative)["parameters"]["data_digest"] != self.data_digest:
                continue
            history, rates = History.read(relative)
            shared = history.until(self.schedule.steps, self.recipe.evaluate_every)
            complete = shared.diverged or self.schedule.steps in shared.held_out
            if complete and np.array_equal(rates[: shared.steps], self.schedule.lr[: shared.steps]):
                self.note(f"Taking all {shared.steps} steps from {relative.name}.")
                return shared
        return None

    def latest_checkpoint(self, waiting: Sequence[Path]) -> tuple[int, Path | None]:
        """The furthest checkpoint, ours or a relative's, that lies on this schedule, and its step.

        `waiting` are the unfinished runs that train beside this one. A step that a kill let only
        some of them save is passed over, since a stack of another size may round differently.
        """
        candidates = [
            (steps, path)
            for folder in (self.folder, *self.relatives)
            for steps, path in checkpoints(folder).items()
            if steps <= self.schedule.steps
        ]
        for steps, path in sorted(candidates, key=lambda candidate: -candidate[0]):
            header = checkpoint_header(path)
            mates = [folder for folder in waiting if folder.name in header.get("stack", [])]
            saved_by_all = all((folder / path.name).exists() for folder in mates)
            if header["parameters"] == self.settings(steps) and saved_by_all:
                return steps, path
        return 0, None

    def save(self, step: int, history: History, state: State, stack: Sequence[str]) -> None:
        """Write the checkpoint of `step`, as do the runs whose folders `stack` names."""
        save_checkpoint(self.folder / f"step{step}.npz", self.settings(step), history, state, stack)

    def clear_before(self, step: int) -> None:
        """Delete the checkpoints before `step` that are not to be kept."""
        self._clear(self.folder, step)

    def finish(self, result: dict[str, Any], reached: int) -> None:
        """Mark the run finished after `reached` updates, which is early if it diverged."""
        write_json(self.folder / RESULT, result)
        self.clear_checkpoints()
        for steps, path in checkpoints(self.folder).items():
            if steps > reached:  # It only held a diverged member's place in its stack.
                path.unlink()

    def clear_checkpoints(self) -> None:
        """Delete the checkpoints that a finished run does not keep."""
        self._clear(self.folder, self.schedule.steps + 1)
        if self.keep:
            # A longer constant run supersedes the tips of the shorter ones.
            for relative in filter(is_finished, self.relatives):
                self._clear(relative, self.schedule.steps)

    def _clear(self, folder: Path, before: int) -> None:
        for steps, path in checkpoints(folder).items():
            if steps < before and steps not in self.keep:
                path.unlink(missing_ok=True)


def _differing(wanted: dict[str, Any], found: dict[str, Any]) -> list[str]:
    return [key for key in wanted | found if wanted.get(key) != found.get(key)]
