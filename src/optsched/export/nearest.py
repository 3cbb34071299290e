"""Find the built-in schedule whose rates are nearest a plan's, by least squares."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy.optimize import minimize_scalar

from optsched.errors import InputError
from optsched.export import deepspeed, megatron, olmo, torchtitan, transformers
from optsched.export.trainer import Knobs, Shape, Trainer, rounded
from optsched.schedules import Schedule, ScheduleLike, as_schedule
from optsched.schedules.grid import midpoints
from optsched.schedules.rates_alone import require_rates_alone
from optsched.schedules.schedule import Floats

TrainerName = Literal["transformers", "megatron", "torchtitan", "deepspeed", "olmo"]
"""The trainers that a plan can be exported for."""

_TRAINERS = {
    "transformers": transformers.TRAINER,
    "megatron": megatron.TRAINER,
    "torchtitan": torchtitan.TRAINER,
    "deepspeed": deepspeed.TRAINER,
    "olmo": olmo.TRAINER,
}

# A longer plan is compared at this many steps, evenly spread, during the search.
_MOST_STEPS_COMPARED = 20_000
_SCANNED_VALUES = 16
_POWERS = (0.05, 20.0)
# A plainer schedule, or the plan's own peak, is kept unless another is this much nearer, as a
# share of the peak. That is about what an off-by-one in the warm-up amounts to.
_WORTHWHILE = 3e-4
_WORTHWHILE_SHARE = 0.05
# By its rates, a constant is nearest to a plan with a short decay, but it ends at a far higher
# loss. So a schedule may end only this much above the plan, as a share of the peak.
_END_SLACK = 0.1
_HIGHEST_FLOOR = 0.99  # Trainers refuse a decay that ends at its peak.


@dataclass(frozen=True)
class Export:
    """A trainer's built-in schedule, and how far it is from a plan.

    Attributes:
        trainer: The trainer's name, and the version whose source the settings follow.
        settings: The settings, under the trainer's own names.
        text: The same, as they are typed into the trainer.
        schedule: The rates that the trainer will apply under them.
        typical_gap: The root-mean-square difference from the plan's rates, over the plan's peak.
        largest_gap: The largest difference, over the plan's peak.
        largest_gap_step: The update at which that is.
        notes: What to know before using the settings.
    """

    trainer: str
    settings: dict[str, Any]
    text: str
    schedule: Schedule
    typical_gap: float
    largest_gap: float
    largest_gap_step: int
    notes: tuple[str, ...]


def nearest_builtin(schedule: ScheduleLike, trainer: TrainerName) -> Export:
    """The schedule built into `trainer` that is nearest to a plan.

    It keeps the plan's length and warm-up, never peaks higher than the plan, and decays about
    as far.

    Args:
        schedule: The plan: a `Schedule`, the path of its file, or a list of rates. One that sets
            momentum or ramps the batch is refused, as its rates are wrong without them.
        trainer: Whose settings to give.

    Examples:
        >>> from optsched.schedules import cosine
        >>> nearest_builtin(cosine(1000, 3e-4, warmup=100), "megatron").settings["lr-decay-style"]
        'cosine'
    """
    plan = as_schedule(schedule)
    if trainer not in _TRAINERS:
        raise InputError(f"`trainer` must be one of {', '.join(_TRAINERS)}, not {trainer!r}.")
    host = _TRAINERS[trainer]
    require_rates_alone(plan, f"A schedule built into {host.name}")
    if not plan.lr.any():
        raise InputError("Every rate of the schedule is 0, so there is nothing to export.")
    settings = host.settings(_Search(plan, host).best())
    applied = host.rates(settings, midpoints(plan.lengths))
    gaps = np.abs(applied - plan.lr) / plan.lr.max()
    notes = host.notes(settings)
    if plan.batch is not None:
        notes.append(f"The plan is for a batch of {plan.batch[0]:,} an update; set that too.")
    return Export(
        f"{host.name} {host.version}",
        settings,
        host.text(settings),
        Schedule(applied, plan.batch, lengths=plan.lengths),
        float(np.sqrt(np.average(gaps**2, weights=plan.lengths))),
        float(gaps.max()),
        int(plan.starts[gaps.argmax()]),
        tuple(notes),
    )


class _Search:
    """Rates are in units of the plan's peak until `best` returns."""

    def __init__(self, plan: Schedule, host: Trainer) -> None:
        self.plan, self.host = plan, host
        count = min(plan.steps, _MOST_STEPS_COMPARED)
        self.at = np.linspace(0, plan.steps - 1, count).round()
        rows = np.searchsorted(plan.starts, self.at, side="right") - 1
        self.wanted = plan.lr[rows] / plan.lr.max()

    def best(self) -> Knobs:
        members = [
            self.nearest_member(shape, warmup)
            for shape in self.host.shapes
            for warmup in _warmups(self.plan)
        ]
        decayed = [k for k in members if self.rates(k)[-1] <= self.wanted[-1] + _END_SLACK]
        best = self.plainest(decayed or members)
        return replace(
            best, peak=rounded(best.peak * self.plan.lr.max()), power=round(best.power, 3)
        )

    def plainest(self, candidates: list[Knobs]) -> Knobs:
        gaps = np.array([self.gap(knobs) for knobs in candidates])
        near_enough = gaps <= gaps.min() + max(_WORTHWHILE, _WORTHWHILE_SHARE * gaps.min())
        return candidates[int(np.argmax(near_enough))]

    def rates(self, knobs: Knobs) -> Floats:
        return self.host.rates(self.host.settings(knobs), self.at)

    def gap(self, knobs: Knobs) -> float:
        return float(np.sqrt(np.mean((self.rates(knobs) - self.wanted) ** 2)))

    def nearest_member(self, shape: Shape, warmup: int) -> Knobs:
        plain = Knobs(shape.curve, self.plan.steps, warmup)
        if shape.free is None:
            return self.plainest(self.scalings(plain))

        def bent(log_value: float) -> list[Knobs]:
            if shape.free == "power":
                return self.scalings(replace(plain, power=float(np.exp(log_value))))
            return self.scalings(replace(plain, decay_steps=round(np.exp(log_value))))

        def gap(log_value: float) -> float:
            return min(map(self.gap, bent(log_value)))

        least, most = _POWERS if shape.free == "power" else (1, self.plan.steps - warmup)
        scanned = np.linspace(np.log(least), np.log(most), _SCANNED_VALUES)
        index = int(np.argmin([gap(value) for value in scanned]))
        bounds = scanned[max(index - 1, 0)], scanned[min(index + 1, _SCANNED_VALUES - 1)]
        refined = minimize_scalar(gap, bounds=bounds, method="bounded", options={"xatol": 1e-7}).x
        return self.plainest(bent(min(scanned[index], refined, key=gap)))

    def scalings(self, plain: Knobs) -> list[Knobs]:
        """`plain` at the plan's own peak and at the nearest one, each without a floor and with."""
        # Rates are linear in the peak and in the lowest rate, so both are found directly.
        from_peak = self.rates(plain)
        from_lowest = 2 * (self.rates(replace(plain, floor=0.5)) - from_peak)
        basis = np.column_stack([from_peak, from_lowest])
        lowest = np.linalg.lstsq(basis, self.wanted, rcond=None)[0][1]
        highest = min(self.wanted[-1], _HIGHEST_FLOOR)
        floor = float(np.clip(_multiple(from_lowest, self.wanted - from_peak), 0, highest))
        found = [plain, replace(plain, floor=round(floor, 4))]
        for low in (0.0, float(np.clip(lowest, 0, highest))):
            peak = _multiple(from_peak, self.wanted - low * from_lowest)
            if 0 < peak < 1:
                floor = round(min(low / peak, _HIGHEST_FLOOR), 4)
                found.append(replace(plain, peak=peak, floor=floor))
        return found


def _multiple(basis: Floats, wanted: Floats) -> float:
    """The multiple of `basis` that is nearest to `wanted`."""
    return float(basis @ wanted / (basis @ basis)) if basis.any() else 0.0


def _warmups(plan: Schedule) -> list[int]:
    """The updates up to the end of the first rise, and up to the peak. They are usually one."""
    stops_rising = np.append(np.diff(plan.lr) <= 1e-9 * plan.lr[:-1], True) & (plan.lr > 0)
    rows = int(np.argmax(stops_rising)), int(np.argmax(plan.lr >= (1 - 1e-9) * plan.lr.max()))
    # A warm-up from 0 reaches its peak one update later than ours do.
    ends = [int(plan.starts[row]) + bool(row and plan.lr[0] > 0) for row in rows]
    return list(dict.fromkeys(min(end, plan.steps - 1) for end in ends))
