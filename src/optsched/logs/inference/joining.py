"""Runs and files don't pair off: join a run's rates to its losses, and its files to each other."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np

from optsched.errors import InputError
from optsched.logs import names
from optsched.logs.log import Curve
from optsched.logs.run import Run

# How far apart the two sides of a seam may be, relative to their size.
_LOSS_GAP, _RATE_GAP = 0.1, 0.25


def take_rates(run: Run, offers: Sequence[Run]) -> None:
    """Give `run` the rates of the one of `offers` that goes with it."""
    labelled = [offer for offer in offers if offer.label == run.label]
    found = (
        offers
        if len(offers) == 1
        else labelled or [o for o in offers if _headed(o) == _headed(run)]
    )
    if len(found) != 1:
        raise InputError(
            f"{run.options.lr_file} has the rates of {names.listed([o.label for o in offers])}, "
            f"and none is plainly that of {run.name}; choose one with `lr_column`."
        )
    (offer,) = found
    if _headed(offer) != _headed(run) and _headed(offer) and _headed(run):
        run.warnings.append(
            f"The losses of {_headed(run)!r} are paired with the rates of {_headed(offer)!r}."
        )
    run.rates = offer.rates
    run.warnings += [note for note in offer.warnings if note not in run.warnings]


def join(runs: Sequence[Run]) -> list[Run]:
    """Put together the files that are parts of one run, and say so in its warnings."""
    joined = _with_loose_rates(list(runs))
    for run in sorted(joined, key=lambda run: _lead(run).steps[[0, -1]].tolist()):
        others = [other for other in joined if other is not run and _are_alike(run, other)]
        wholes = [other for other in others if _is_within(run, other)]
        if whole := next((other for other in wholes if other.last_step > run.last_step), None):
            whole.warnings.append(f"{run.name} repeats the start of {whole.name}, and is left out.")
            joined.remove(run)
        elif wholes:
            pair = " and ".join(sorted([run.name, wholes[0].name]))
            run.warnings.append(f"{pair} hold the same numbers, so that run counts twice.")
        elif parents := [(gap, other) for other in others if (gap := _seam(other, run)) < np.inf]:
            parent = min(parents, key=lambda pair: pair[0])[1]
            if _is_branch(parent, run):
                _inherit_rates(parent, run)
            else:
                joined[joined.index(parent)] = _resumed(parent, run)
                joined.remove(run)
    return joined


def _headed(run: Run) -> str:
    """The run's name in headings such as "run-a - loss"."""
    columns = [*run.losses, *(rate.name for rate in run.rates)]
    return next((names.run_and_metric(name)[0] for name in columns), "")


def _with_loose_rates(runs: list[Run]) -> list[Run]:
    """Files of rates alone, named beside as many of losses alone, go with the likeliest names."""
    offers = [run for run in runs if not run.losses]
    needy = [run for run in runs if not run.rates and run.options.schedule is None]
    if len(offers) != len(needy):
        return runs
    for run in needy:
        offer = max(offers, key=lambda offer: _likeness(run, offer))
        take_rates(run, [offer])
        run.warnings.append(f"{run.name} has no rates, and takes those of {offer.name}.")
        offers.remove(offer)
        runs.remove(offer)
    return runs


def _likeness(one: Run, other: Run) -> tuple[bool, int]:
    ends = (_shared_start(one.name[::way], other.name[::way]) for way in (1, -1))
    return _headed(one) == _headed(other), sum(ends)


def _shared_start(one: str, other: str) -> int:
    return sum(1 for _ in takewhile(bool, map(str.__eq__, one, other)))


def _lead(run: Run) -> Curve:
    return max(run.losses.values() or run.rates[:1], key=lambda curve: len(curve.steps))


def _are_alike(one: Run, other: Run) -> bool:
    is_read_alike = (one.reading.loss, one.step_unit) == (other.reading.loss, other.step_unit)
    return is_read_alike and _lead(one).name in other.losses


def _begins(whole: Curve, part: Curve) -> bool:
    return part.matches(Curve("", whole.steps[: len(part.steps)], whole.values[: len(part.steps)]))


def _is_within(part: Run, whole: Run) -> bool:
    """As the state saved with one checkpoint is within that of the next."""
    lead = _lead(part)
    if not _begins(whole.losses[lead.name], lead) or part.options != whole.options:
        return False
    if part.label != whole.label:  # The file itself says that they are two runs.
        return False
    return len(part.rates) == len(whole.rates) and all(map(_begins, whole.rates, part.rates))


def _seam(earlier: Run, later: Run) -> float:
    """How badly `later` fits on to `earlier`; infinity if it cannot be its continuation."""
    new = _lead(later).finite()
    old = earlier.losses[new.name].finite()
    if len(old.steps) < 2 or not len(new.steps):
        return np.inf
    start, spacing = new.steps[0], np.median(np.diff(old.steps))
    reach = max(3 * spacing, 0.02 * old.steps[-1])
    if not 2 * old.steps[0] + spacing < start <= old.steps[-1] + reach:
        return np.inf
    if len(new.steps) > 1 and start <= 2 * np.median(np.diff(new.steps)):
        return np.inf  # It logs seldom, and this is simply its first row.
    near = old.values[max(np.searchsorted(old.steps, start) - 3, 0) :][:4]
    level = np.median(new.values[:3])
    noise = 3 * np.median(np.abs(np.diff(old.values[-50:])))
    gap = np.abs(near - level).min()
    if gap > _LOSS_GAP * abs(level) + noise:
        return np.inf
    if earlier.rates and later.rates:
        was, rate = earlier.rates[0], later.rates[0]
        then = np.interp(rate.steps[0], was.steps, was.values)
        jump = abs(rate.values[0] - then) / max(was.values.max(), rate.values[0], 1e-300)
        if jump > _RATE_GAP:
            return np.inf
        gap += jump
    # Files of one run tend to share a folder, or most of a name.
    return float(gap) / (1 + _shared_start(earlier.name, later.name))


def _is_branch(parent: Run, child: Run) -> bool:
    """Whether the two went different ways from a checkpoint, as a cooldown and its source do."""
    new = _lead(child)
    old = parent.losses[new.name]
    if not parent.rates or not child.rates:
        return bool(new.steps[-1] < old.steps[-1])
    was, rate = parent.rates[0], child.rates[0]
    shared = rate.steps <= was.steps[-1]
    then = np.interp(rate.steps[shared], was.steps, was.values)
    differs = np.abs(then - rate.values[shared]).max(initial=0) > 0.02 * was.values.max()
    return bool(differs or new.steps[-1] < old.steps[-1])


def _spliced(old: Curve | None, new: Curve | None, start: int) -> Curve:
    """`old` up to step `start`, and `new` from there."""
    if old is None or new is None:
        return old or new  # type: ignore[return-value]
    keep = old.steps < min(start, new.steps[0])
    steps, values = np.append(old.steps[keep], new.steps), np.append(old.values[keep], new.values)
    return Curve(old.name, steps, values)


def _inherit_rates(parent: Run, child: Run) -> None:
    start = int(_lead(child).steps[0])
    if parent.rates and child.rates:
        child.rates = [_spliced(parent.rates[0], child.rates[0], start)]
        child.warnings.append(
            f"{child.name} branches from {parent.name} at step {start:,}, "
            "and is given that run's rates up to there."
        )


def _resumed(earlier: Run, later: Run) -> Run:
    start = int(_lead(later).steps[0])
    replaced = int((earlier.losses[_lead(later).name].steps >= start).sum())
    overlap = f", and its rows replace the {replaced:,} that overlap" if replaced else ""
    note = f"{later.name} resumes {earlier.name} at step {start:,}, so they are one run{overlap}."
    losses = {
        name: _spliced(earlier.losses.get(name), later.losses.get(name), start)
        for name in earlier.losses | later.losses
    }
    pairs = zip(earlier.rates, later.rates, strict=False)
    return replace(
        earlier,
        name=f"{earlier.name} + {later.name}",
        losses=losses,
        rates=[_spliced(*pair, start) for pair in pairs] or earlier.rates or later.rates,
        rows=np.append(earlier.rows[earlier.rows < start], later.rows),
        total=later.total or earlier.total,
        epochs=_spliced(earlier.epochs, later.epochs, start),
        batch=_spliced(earlier.batch, later.batch, start),
        warnings=[*earlier.warnings, *later.warnings, note],
    )
