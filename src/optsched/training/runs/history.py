"""A run's losses, and the two logs that show them."""

import csv
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from optsched.files.results import write_text
from optsched.schedules.schedule import Floats
from optsched.training.trainers.stack import DIVERGED_LOSS


@dataclass
class History:
    """`loss[t]` is that of update t's batch. `held_out[t]` is measured after t updates."""

    loss: list[float]
    held_out: dict[int, float]

    @property
    def steps(self) -> int:
        """How many updates it covers."""
        return len(self.loss)

    @property
    def diverged(self) -> bool:
        """Whether its last batch's loss ended the run."""
        return bool(self.loss) and not self.loss[-1] < DIVERGED_LOSS

    def extend(self, losses: list[float]) -> None:
        """Add losses, up to and including the first that has diverged."""
        for loss in losses:
            if not self.diverged:
                self.loss.append(loss)

    def until(self, steps: int, evaluate_every: int) -> "History":
        """What a longer run would have recorded by then."""
        held_out = {
            t: loss for t, loss in self.held_out.items() if t <= steps and t % evaluate_every == 0
        }
        return History(self.loss[:steps], held_out)

    def write(self, folder: Path, rates: Floats) -> None:
        """Both logs have a row a step; held_out.csv is blank where nothing was measured."""
        shown = [*map(repr, rates[: self.steps].tolist()), ""]
        train = (f"{t},{shown[t]},{loss!r}\n" for t, loss in enumerate(self.loss))
        held_out = (f"{t},{lr},{self.held_out.get(t, '')}\n" for t, lr in enumerate(shown))
        write_text(folder / "train.csv", "step,lr,loss\n" + "".join(train))
        write_text(folder / "held_out.csv", "step,lr,loss\n" + "".join(held_out))

    @classmethod
    def read(cls, folder: Path) -> tuple[Self, Floats]:
        """The history and rates that `write` left in a folder."""
        train = _rows(folder / "train.csv")
        history = cls([float(loss) for _, _, loss in train], read_held_out(folder))
        return history, np.array([float(lr) for _, lr, _ in train])

    def final_loss(self) -> float | None:
        """The held-out loss after the last update, or None if the run diverged."""
        loss = self.held_out.get(self.steps, math.nan)
        return loss if loss < DIVERGED_LOSS else None


def read_held_out(folder: Path) -> dict[int, float]:
    """A run's held-out losses, by step."""
    return {int(t): float(loss) for t, _, loss in _rows(folder / "held_out.csv") if loss}


def _rows(path: Path) -> list[list[str]]:
    with path.open(newline="") as stream:
        return list(csv.reader(stream))[1:]
