"""Choose the loss and the rate, where a log has several of either."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from optsched.logs import names
from optsched.logs.log import Curve

# `read_log` prefers a held-out loss with this many values.
ENOUGH_HELD_OUT = 5
# A fit needs this many losses in all, after the share of each run that it skips.
FEWEST_FITTED, SKIPPED_SHARE = 8, 0.1
_A_TERM, BY_ANOTHER_NAME = 3, 4
_PLAIN_RATE = names.SPLITS | {"lr", "learning", "rate", "inner"}
_MEANS = frozenset({"avg", "average", "mean"})
_FEWEST_SUMMED = 20


def main_losses(losses: Mapping[str, Curve], *, held_out: bool) -> list[Curve]:
    """The run's own held-out or training loss. Several are returned if the choice is open."""
    counts = {
        name: int((np.isfinite(c.values) & (c.values != 0)).sum()) for name, c in losses.items()
    }
    ranks = {name: rank for name in losses if (rank := names.loss_rank(name)) is not None}
    # A lone value is a summary, such as the Trainer's closing train_loss.
    usable = [name for name in ranks if counts[name] > 1] or list(ranks)
    usable = [name for name in usable if ranks[name] < BY_ANOTHER_NAME] or usable
    found = [name for name in usable if names.is_held_out(name) == held_out]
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
    are_terms = best[0] == _A_TERM and all(_has_twin(name, usable) for name in found)
    # Names such as val_loss/0 and val_loss/1 are of different data, and loss and train_loss not.
    if are_terms or (best[0] < _A_TERM and not any(map(str.isdigit, "".join(metrics)))):
        return [first]
    return [first, *(losses[name] for name in found[1:] if not same(first, losses[name]))]


def main_rates(rates: Sequence[Curve]) -> list[Curve]:
    """The rate of most of the parameters. Several are returned if the choice is open."""
    rates = [rate for rate in rates if len(rate.steps)]
    rates = [rate for rate in rates if not names.is_multiplier(rate.name)] or rates
    rates = [rate for rate in rates if rate.values.max() > 0] or rates
    if len(rates) < 2:
        return rates
    votes = [sum(same(rate, other) for other in rates) for rate in rates[:50]]
    if 2 * max(votes) > len(rates):
        return [rates[votes.index(max(votes))]]
    if max(votes) > 1 and len({re.sub(r"\d", "", rate.name) for rate in rates}) == 1:
        # Among numbered groups, a few parameters at a raised rate are the exception.
        shared = [rate for rate, count in zip(rates, votes, strict=False) if count == max(votes)]
        return [min(shared, key=lambda rate: rate.values.max())]
    plain = [rate for rate in rates if _PLAIN_RATE.issuperset(names.words(rate.name))]
    plain = [rate for rate in plain if not any(map(str.isdigit, rate.name))]
    return [max(plain, key=lambda rate: len(rate.steps))] if plain else rates


def is_enough_to_fit(curves: Sequence[Curve]) -> bool:
    """Whether these losses, one curve a run, leave a fit the points that it needs."""
    steps = [curve.finite().steps for curve in curves]
    if not all(map(len, steps)):
        return False
    late = [int((at >= max(SKIPPED_SHARE * at[-1], 1)).sum()) for at in steps]
    return sum(late) >= FEWEST_FITTED


def same(one: Curve, other: Curve) -> bool:
    return np.array_equal(one.steps, other.steps) and np.array_equal(
        one.values, other.values, equal_nan=True
    )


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
