"""Choose among a trainer's built-in schedules, by their rates or by their forecast loss."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from optsched.export.target import Target, end_of_rise
from optsched.export.trainer import Knobs, Shape, Trainer, rounded
from optsched.schedules import Schedule
from optsched.schedules.grid import midpoints
from optsched.schedules.plan import Plan
from optsched.schedules.rates_alone import ramps_batch
from optsched.schedules.schedule import Floats

# A longer plan is compared at this many steps, evenly spread, during the search.
_MOST_STEPS_COMPARED = 10_000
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
# A schedule that stays this near the plan after the warm-up, as a share of the peak, is the plan.
_SAME = 0.01
_MOST_KNOTS = 16
# Losses within this share of each other are level.
_LEVEL = 1e-5
_SHAPES_TUNED = 2
_FORECASTS_TO_TUNE = 40


class Search:
    """The members of `host`'s shapes that come near `target`, from the plan's start on.

    `kept` has the values of the knobs that a checkpoint fixes.
    """

    def __init__(
        self, plan: Plan, target: Target, host: Trainer, kept: Mapping[str, float]
    ) -> None:
        self.target, self.host, self.kept, self.start = target, host, kept, plan.start
        self.peak = float(plan.rest.lr.max())
        wanted = target.schedule
        self.is_late = plan.start > 0 and host.resuming.is_late
        first = min(plan.start + self.is_late, wanted.steps - 1)
        count = min(wanted.steps - first, _MOST_STEPS_COMPARED)
        self.steps = np.linspace(first, wanted.steps - 1, count).round()
        self.at = target.reading(self.steps)
        self.wanted = wanted.lr[np.searchsorted(wanted.starts, self.steps, side="right") - 1]
        self.warmups = _warmups(wanted, plan.start)
        if ramps_batch(plan.rest):
            # The plan's own peak is for a batch that this run may never have.
            self.peak = float(wanted.lr[wanted.row_at(plan.start) :].max())
            if not target.run.ramp and plan.start == 0:
                self.warmups = self.warmups[:1]  # A later rise was the batch's, and has gone.
        self.length = self.on_clock(wanted.steps)

    def nearest(self) -> Knobs:
        """The one that is nearest in its rates, by least squares."""
        return self._nearest(self.members())

    def lowest(self, loss: Callable[[Schedule], float], plan_loss: float) -> Knobs:
        """The one with the lowest `loss`, unless the plan itself is built in."""
        members = self.members()
        if self.is_the_plan(nearest := self._nearest(members)):
            return nearest

        def price(knobs: Knobs) -> float:
            value = loss(self.applied(knobs))
            return value if math.isfinite(value) else math.inf

        priced = [(price(knobs), knobs) for knobs in members]
        ranked = sorted(priced, key=lambda pair: pair[0])
        # Tuning wins back what the trainer's shapes cost. It is not a search for a better plan.
        if ranked[0][0] > plan_loss * (1 + _LEVEL):
            priced += [self.tuned(k, price) for _, k in ranked[:_SHAPES_TUNED] if not k.knots]
        least = min(value for value, _ in priced)
        return next(knobs for value, knobs in priced if value <= least + abs(least) * _LEVEL)

    def applied(self, knobs: Knobs) -> Schedule:
        """The whole run under `knobs`: any steps already taken, and then the trainer's rates."""
        wanted = self.target.schedule
        steps = self.target.reading(midpoints(wanted.lengths))
        rates = np.maximum(self.host.rates(self.host.settings(knobs), steps), 0)
        row = wanted.row_at(self.start)
        rates[:row] = wanted.lr[:row]
        if self.is_late and wanted.lengths[row] == 1:
            rates[row] = rates[row - 1]
        return Schedule(rates, wanted.batch, lengths=wanted.lengths)

    def members(self) -> list[Knobs]:
        """The nearest member of each shape. Straight pieces are a last resort."""
        named = [
            self.nearest_member(shape, self.on_clock(warmup))
            for shape in self.host.shapes
            if shape.free != "knots"
            for warmup in self.warmups
        ]
        if any(map(self.is_the_plan, named)):
            return named
        return named + [self.pieces(shape) for shape in self.host.shapes if shape.free == "knots"]

    def on_clock(self, step: int) -> int:
        return round(float(self.target.reading(np.array(float(step)))))

    def rates(self, knobs: Knobs) -> Floats:
        return self.host.rates(self.host.settings(knobs), self.at)

    def gap(self, knobs: Knobs) -> float:
        return float(np.sqrt(np.mean((self.rates(knobs) - self.wanted) ** 2))) / self.peak

    def is_the_plan(self, knobs: Knobs) -> bool:
        gaps = np.abs(self.rates(knobs) - self.wanted)[self.steps > min(self.warmups) + 1]
        return bool((gaps <= _SAME * self.peak).all())

    def _nearest(self, members: list[Knobs]) -> Knobs:
        highest_end = self.wanted[-1] + _END_SLACK * self.peak
        return self.plainest([k for k in members if self.rates(k)[-1] <= highest_end] or members)

    def plainest(self, candidates: list[Knobs]) -> Knobs:
        gaps = np.array([self.gap(knobs) for knobs in candidates])
        near_enough = gaps <= gaps.min() + max(_WORTHWHILE, _WORTHWHILE_SHARE * gaps.min())
        return candidates[int(np.argmax(near_enough))]

    def plain(self, shape: Shape, warmup: int) -> Knobs:
        peak = self.kept.get("peak", self.peak)
        floor = self.kept.get("lowest", 0) / peak
        warmup = min(warmup, self.length - 1)
        return Knobs(shape.curve, self.length, warmup, rounded(peak), floor, run=self.target.run)

    def nearest_member(self, shape: Shape, warmup: int) -> Knobs:
        plain = self.plain(shape, warmup)
        if shape.free is None:
            return self.plainest(self.scalings(plain))

        def bent(log_value: float) -> Knobs:
            return self.bend(plain, shape.free, math.exp(log_value))

        gaps: dict[tuple[int | None, float], float] = {}  # Many values round to one length.

        def gap(log_value: float) -> float:
            knobs = bent(log_value)
            if (key := (knobs.decay_steps, knobs.power)) not in gaps:
                gaps[key] = min(map(self.gap, self.scalings(knobs)))
            return gaps[key]

        least, most = _POWERS if shape.free == "power" else (1, plain.steps - plain.warmup)
        scanned = np.linspace(np.log(least), np.log(most), _SCANNED_VALUES)
        index = int(np.argmin([gap(value) for value in scanned]))
        bounds = scanned[max(index - 1, 0)], scanned[min(index + 1, _SCANNED_VALUES - 1)]
        options = {"xatol": 1e-4 if shape.free == "power" else max(0.1 / most, 1e-6)}
        refined = minimize_scalar(gap, bounds=bounds, method="bounded", options=options).x
        best = self.plainest(self.scalings(bent(min(scanned[index], refined, key=gap))))
        return replace(best, power=round(best.power, 3))

    def bend(self, knobs: Knobs, free: str | None, value: float) -> Knobs:
        if free == "power":
            return replace(knobs, power=float(np.clip(value, *_POWERS)))
        return replace(knobs, decay_steps=max(min(round(value), knobs.steps - knobs.warmup), 1))

    def capped(self, knobs: Knobs, *, may_rise: bool = False) -> Knobs:
        """`knobs`, with a peak under which its highest rate is at most the plan's."""
        highest = self.rates(knobs).max() / self.peak
        is_off = highest > 1 + 1e-5 or (may_rise and highest > 0)
        if "peak" in self.kept or not is_off:
            return knobs
        return replace(knobs, peak=rounded(knobs.peak / highest))

    def scalings(self, plain: Knobs) -> list[Knobs]:
        """`plain` at the plan's own peak and at the nearest one, each without a floor and with."""
        if "lowest" in self.kept:
            return [plain]
        # A resumed run may join a schedule that is already past its peak.
        plain = self.capped(plain, may_rise=self.start > 0 and plain.warmup < self.start)
        # Rates are linear in the peak and in the lowest rate, so both are found directly.
        from_peak = self.rates(plain)
        from_lowest = 2 * (self.rates(replace(plain, floor=0.5)) - from_peak)
        basis = np.column_stack([from_peak, from_lowest])
        lowest = np.linalg.lstsq(basis, self.wanted, rcond=None)[0][1]
        highest = min(self.wanted[-1] / plain.peak, _HIGHEST_FLOOR)
        floor = float(np.clip(_multiple(from_lowest, self.wanted - from_peak), 0, highest))
        found = [plain, self.capped(replace(plain, floor=round(floor, 4)))]
        for low in () if "peak" in self.kept else (0.0, float(np.clip(lowest, 0, highest))):
            share = _multiple(from_peak, self.wanted - low * from_lowest)
            if 0 < share < 1:
                floor = round(min(low / share, _HIGHEST_FLOOR), 4)
                lower = replace(plain, peak=rounded(share * plain.peak), floor=floor)
                found.append(self.capped(lower))
        return found

    def pieces(self, shape: Shape) -> Knobs:
        """Straight pieces, with each new knot where the plan is farthest from those so far."""
        wanted, flat = self.target.schedule, replace(self.plain(shape, 0), knots=((0, 1.0),))
        row = wanted.row_at(self.start)
        steps = wanted.starts[row:].astype(float)
        # The trainer may scale the rate itself, as the batch rises.
        scale = self.host.rates(self.host.settings(flat), steps)
        shares = wanted.lr[row:] / scale
        jumps = np.flatnonzero(
            (np.diff(scale) != 0) & ~np.isclose(shares[:-1], shares[1:], 1e-3, 0)
        )
        knots = np.unique([0, len(steps) - 1, *jumps, *(jumps + 1)]).astype(int)
        for _ in range(_MOST_KNOTS - 2):
            gaps = scale * np.abs(np.interp(steps, steps[knots], shares[knots]) - shares)
            if gaps.max() <= _SAME / 2 * self.peak:
                break
            knots = np.union1d(knots, [gaps.argmax()])
        found = ((int(steps[k]), float(f"{shares[k]:.5g}")) for k in knots)
        return replace(flat, knots=tuple(found))

    def tuned(self, knobs: Knobs, price: Callable[[Knobs], float]) -> tuple[float, Knobs]:
        """`knobs` moved to a lower loss, with that loss. Its rates stay under the plan's peak."""
        names = ["peak"] * ("peak" not in self.kept) + ["floor"] * ("lowest" not in self.kept)
        names += ["decay_steps"] * (knobs.decay_steps is not None)
        names += ["power"] * (Shape(knobs.curve, "power") in self.host.shapes)

        def moved(changes: Floats) -> Knobs:
            found = knobs
            for name, change in zip(names, changes, strict=True):
                if name == "floor":
                    floor = float(np.clip(knobs.floor + change / 5, 0, _HIGHEST_FLOOR))
                    found = replace(found, floor=round(floor, 4))
                elif name == "peak":
                    found = replace(found, peak=rounded(knobs.peak * math.exp(change)))
                else:
                    found = self.bend(found, name, getattr(knobs, name) * math.exp(change))
            return self.capped(replace(found, power=round(found.power, 3)))

        if not names:
            return price(knobs), knobs
        origin = np.zeros(len(names))
        simplex = np.vstack([origin, -0.3 * np.eye(len(names))])
        options = {"initial_simplex": simplex, "maxfev": _FORECASTS_TO_TUNE, "xatol": 0.01}
        best = minimize(lambda x: price(moved(x)), origin, method="Nelder-Mead", options=options)
        return float(best.fun), moved(best.x)


def _multiple(basis: Floats, wanted: Floats) -> float:
    """The multiple of `basis` that is nearest to `wanted`."""
    return float(basis @ wanted / (basis @ basis)) if basis.any() else 0.0


def _warmups(plan: Schedule, start: int) -> list[int]:
    """The updates up to the end of the first rise, and up to the peak. They are usually one.

    A resumed run may also let its warm-up end where it stands, and begin its decay there.
    """
    later = plan.lr[plan.row_at(start) :]
    peak_row = plan.row_at(start) + int(np.argmax(later >= (1 - 1e-9) * later.max()))
    # A warm-up from 0 reaches its peak one update later than ours do.
    first, peak = (
        int(plan.starts[row]) + bool(row and plan.lr[0] > 0)
        for row in (end_of_rise(plan), peak_row)
    )
    ends = [first, peak] if start == 0 else [first, start, peak]
    return list(dict.fromkeys(min(end, plan.steps - 1) for end in ends))
