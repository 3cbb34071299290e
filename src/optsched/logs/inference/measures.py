"""Which columns are losses and rates, and which of them are the run's own."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from optsched.errors import InputError
from optsched.logs import names
from optsched.logs.log import Curve
from optsched.logs.options import LogOptions
from optsched.logs.reading import ASSUMED, Reading
from optsched.logs.source import Column, NotALogError, Source

# `read_log` prefers a held-out loss with this many values.
ENOUGH_HELD_OUT = 5
_A_TERM, BY_ANOTHER_NAME = 3, 4
_PLAIN_RATE = names.SPLITS | {"lr", "learning", "rate", "inner"}
_MEANS = frozenset({"avg", "average", "mean"})
_FEWEST_SUMMED = 20
_DECISIONS = ("loss", "training_loss", "held_out_loss")
Columns = dict[str, Column]


def candidates(
    source: Source, options: LogOptions, reading: Reading, *, rates_only: bool
) -> tuple[Columns, Columns]:
    """Every column that may be a loss, and every one that may be the rate."""
    has_rates_elsewhere = options.lr_file is not None or options.schedule is not None
    losses = {} if rates_only else _losses(source, reading, takes_value=has_rates_elsewhere)
    takes_rates = rates_only or options.lr_file is None
    rates = _rates(source, reading, takes_value=rates_only) if takes_rates else {}
    if reading.rate is None and not source.is_table and not rates_only:
        # A rate that is given once, apart from the losses, is a setting and no record.
        rates = {
            name: rate
            for name, rate in rates.items()
            if len(rate) > 1 or any(rate.rows[0] in c.rows or len(c) == 1 for c in losses.values())
        }
    if losses or rates:
        return losses, rates
    among = f" among {names.listed(source.names)}" if source.names else ""
    if rates_only:
        raise InputError(f"{source.path} has no learning rate{among}; name it with `lr_column`.")
    apart = ", and the file of its rates with `lr_file`" if names.VALUE in source.names else ""
    raise NotALogError(
        f"{source.path} has no losses{among}; if the loss goes by another name, "
        f"give that with `loss_column`{apart}."
    )


def _losses(source: Source, reading: Reading, *, takes_value: bool) -> Columns:
    found = [name for name in source.columns if names.is_loss(name) and name not in source.faults]
    found += [source.find(reading, name) for name in _DECISIONS if getattr(reading, name)]
    if reading.loss is None:  # A main loss that could not be read is an error.
        found += [name for name in source.faults if names.loss_rank(name) in range(_A_TERM)]
    if not found and takes_value and names.VALUE in source.names:
        found = [names.VALUE]
    return {name: column for name in found if len(column := source.column(name))}


def _rates(source: Source, reading: Reading, *, takes_value: bool) -> Columns:
    found = [name for name in source.columns if names.is_rate(name) and name not in source.faults]
    found = found or list(filter(names.is_rate, source.faults))[:1]
    found = [source.find(reading, "rate")] if reading.rate else found
    if not found and takes_value and names.VALUE in source.names:
        found = [names.VALUE]
    rates = {name: (c := source.column(name)).where(~np.isnan(c.values)) for name in found}
    for name, rate in rates.items():
        if (wrong := (rate.values < 0) | np.isinf(rate.values)).any():
            problem = f"{names.printed(name)} must be a finite number, 0 or more"
            raise source.error(rate.rows[np.argmax(wrong)], problem)
    return {name: rate for name, rate in rates.items() if len(rate)}


def leading_first(losses: Columns) -> Columns:
    """The training loss shows the run's progress, as evaluations often count in their own ways."""

    def prominence(name: str) -> tuple[bool, bool, int]:
        fewest = 3 if (names.loss_rank(name) or 0) >= _A_TERM else 2
        return len(losses[name]) < fewest, names.is_held_out(name), -len(losses[name])

    return {name: losses[name] for name in sorted(losses, key=prominence)}


def with_losses(losses: Mapping[str, Curve], reading: Reading) -> tuple[Reading, list[str]]:
    """The reading with its three losses; and the rivals, if the choice of one to fit is open."""
    sides = []
    for decision, is_held_out in (("training_loss", False), ("held_out_loss", True)):
        decided = getattr(reading, decision)
        found = [c for n, c in losses.items() if decided in (n, names.run_and_metric(n)[1])]
        sides.append(found := found or _main_losses(losses, held_out=is_held_out))
        if len(found) == 1:
            reading = reading.decide(ASSUMED, "by its name", **{decision: found[0].name})
    training, held_out = sides
    training = [curve for curve in training if curve not in held_out]
    is_enough = any(len(curve.finite().steps) >= ENOUGH_HELD_OUT for curve in held_out)
    chosen = [curve.name for curve in (held_out if is_enough or not training else training)]
    if len(chosen) > 1:
        return reading, [] if reading.loss else chosen
    reason = "a held-out loss comes first" if is_enough else "no held-out loss has five values"
    name = next(iter(chosen), names.VALUE if names.VALUE in losses else None)
    return reading.decide(ASSUMED, reason, loss=name), []


def _main_losses(losses: Mapping[str, Curve], *, held_out: bool) -> list[Curve]:
    """The run's own held-out or training loss. Several are returned if the choice is open."""
    counts = {
        name: int((np.isfinite(c.values) & (c.values != 0)).sum()) for name, c in losses.items()
    }
    ranks = {name: rank for name in losses if (rank := names.loss_rank(name)) is not None}
    # A lone value is a summary, such as the Trainer's closing train_loss.
    usable = [name for name in ranks if counts[name] > 1] or list(ranks)
    plain = [name for name in usable if ranks[name] < BY_ANOTHER_NAME] or usable
    found = [name for name in plain if names.is_held_out(name) == held_out]
    if held_out and not found:  # A bare "val" may be an accuracy, but that would rise.
        vague = [name for name in usable if names.is_held_out(name)]
        found = [name for name in vague if losses[name].values[-1] < losses[name].values[0]][:1]
    found = [name for name in found if not any(_is_term(name, other) for other in found)]
    means = [losses[name] for name in found if _MEANS.intersection(names.words(name))]
    found = [name for name in found if not _is_a_sum(losses[name], means)]
    if not found:
        return []

    def standing(name: str) -> tuple[int, bool]:
        return ranks[name], "test" in names.words(name) and held_out

    best = min(map(standing, found))
    found = sorted((n for n in found if standing(n) == best), key=lambda name: -counts[name])
    first, metrics = losses[found[0]], [names.run_and_metric(name)[1] for name in found]
    # The terms of a detector's loss are each logged for both splits, and have no total.
    are_terms = best[0] == _A_TERM and all(_has_twin(name, plain) for name in found)
    # Names such as val_loss/0 and val_loss/1 are of different data, and loss and train_loss not.
    if are_terms or (best[0] < _A_TERM and not any(map(str.isdigit, "".join(metrics)))):
        return [first]
    return [first, *(losses[name] for name in found[1:] if not first.matches(losses[name]))]


def main_rates(rates: Sequence[Curve]) -> list[Curve]:
    """The rate of most of the parameters. Several are returned if the choice is open."""
    rates = [rate for rate in rates if len(rate.steps)]
    rates = [rate for rate in rates if not names.is_multiplier(rate.name)] or rates
    rates = [rate for rate in rates if rate.values.max() > 0] or rates
    if len(rates) < 2:
        return rates
    votes = [sum(map(rate.matches, rates)) for rate in rates[:50]]
    if 2 * max(votes) > len(rates):
        return [rates[votes.index(max(votes))]]
    if max(votes) > 1 and len({re.sub(r"\d", "", rate.name) for rate in rates}) == 1:
        # Among numbered groups, a few parameters at a raised rate are the exception.
        shared = [rate for rate, count in zip(rates, votes, strict=False) if count == max(votes)]
        return [min(shared, key=lambda rate: rate.values.max())]
    plain = [rate for rate in rates if _PLAIN_RATE.issuperset(names.words(rate.name))]
    plain = [rate for rate in plain if not any(map(str.isdigit, rate.name))]
    return [max(plain, key=lambda rate: len(rate.steps))] if plain else rates


def _is_term(name: str, whole: str) -> bool:
    """As test_loss_ce is of test_loss."""
    return names.loss_rank(name) == _A_TERM and set(names.words(whole)) < set(names.words(name))


def _is_a_sum(loss: Curve, means: list[Curve]) -> bool:
    """MaxText's eval/total_loss adds up the tokens whose mean is eval/avg_loss."""
    return "total" in names.words(loss.name) and any(
        0 < _FEWEST_SUMMED * mean.values[-1] < loss.values[-1] for mean in means
    )


def _has_twin(name: str, among: list[str]) -> bool:
    def core(other: str) -> set[str]:
        return set(names.words(other)) - names.SPLITS

    twins = [other for other in among if names.is_held_out(other) != names.is_held_out(name)]
    return any(core(other) == core(name) for other in twins)
