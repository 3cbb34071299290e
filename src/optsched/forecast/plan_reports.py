"""Fits to tables, whole-run plans, continuations and suggestions, as JSON records and as text."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from optsched.files.text import printable
from optsched.forecast.advice import is_useless
from optsched.forecast.continuation import Continuation
from optsched.forecast.counts import show_count
from optsched.forecast.planning.assumptions import Design
from optsched.forecast.planning.recursion import NAMES
from optsched.forecast.planning.result import TableFit
from optsched.forecast.planning.suggestion import Suggestion, Suggestions
from optsched.forecast.planning.whole_run import RunPlan, Trend
from optsched.forecast.prediction import Loss
from optsched.forecast.recommendation import Alternative

_ACTIONS = {
    "extend": "Extend the run at its present rate, and then cool it down.",
    "cool down": "Cool the run down from now.",
    "warm up again": "Warm the run up again, and then cool it down.",
}


def table_fit_record(fit: TableFit) -> dict[str, Any]:
    """A summary of `fit`. Its file holds the rest."""
    design = Design(fit.stable)
    return {
        "runs": len(fit.runs),
        "diverged": [run.name for run in fit.runs if run.final_loss is None],
        "ranges": {name: list(ends) for name, ends in _ranges(fit).items()},
        "assumed": design.assumed,
        "mean_error": _mean_error(fit),
        "parameters": dict(zip(NAMES, fit.estimate.vector.tolist(), strict=True)),
        "warnings": list(fit.warnings),
    }


def describe_table_fit(fit: TableFit) -> str:
    """What `fit` was fitted to, and how well it fits."""
    diverged = len(fit.runs) - len(fit.stable)
    opening = f"Fitted {len(fit.stable):,} runs" + (
        f"; {diverged:,} more diverged" * bool(diverged)
    )
    rows = [[name, *map(show_count, ends)] for name, ends in _ranges(fit).items()]
    largest = max(fit.stable, key=lambda run: run.compute)
    safe = fit.safe_lr(largest.parameters, largest.batch)
    return "\n".join(
        [
            f"{opening}.",
            "",
            *_aligned([["setting", "from", "to"], *rows]),
            "",
            f"The fitted final losses are missed by {_mean_error(fit):.2g} on average; "
            "new runs will be missed by more.",
            f"At the size and batch of the costliest run, peaks up to {safe:.3g} look stable.",
        ]
    )


def plan_record(plan: RunPlan) -> dict[str, Any]:
    """All of `plan` but its rates."""
    steps = plan.schedule.steps
    return {
        "parameters": plan.parameters,
        "tokens": plan.batch and plan.batch * steps,
        "batch": plan.batch,
        "steps": steps,
        "peak_lr": plan.peak_lr,
        "weight_decay": plan.weight_decay,
        "warmup": plan.warmup,
        "lr_max": plan.lr_max,
        **_loss_record(plan.loss),
        "level": plan.level,
        "alternatives": _alternatives_record(plan.alternatives),
        "batches": [
            {"batch": x.batch, "steps": x.steps, "peak_lr": x.peak_lr, **_gap_record(x.gap)}
            for x in plan.batches
        ],
        "best_rate_by_size": plan.by_size and asdict(plan.by_size),
        "best_rate_by_steps": asdict(plan.by_steps),
        "warnings": list(plan.warnings),
    }


def describe_plan(plan: RunPlan) -> str:
    """`plan`, with the room around each setting."""
    steps = plan.schedule.steps
    values = {
        "peak_lr": ("peak rate", plan.peak_lr, "{:.3g}"),
        "batch": ("batch", plan.batch, "{:,.0f}"),
        "weight_decay": ("weight decay", plan.weight_decay, "{:.3g}"),
    }
    rows = [["setting", "recommended", "level with the best"]]
    for key, (name, value, form) in values.items():
        if value is not None:
            ends = " to ".join(map(form.format, plan.level.get(key, ())))
            rows.append([name, form.format(value), ends or "(not chosen)"])
    cooldown = "{:.0%} to {:.0%} of the run".format(*plan.level["decay_fraction"])
    rows += [["steps", f"{steps:,}", ""], ["warm-up", f"{plan.warmup:,}", ""]]
    rows.append(["linear cooldown", "", cooldown])
    lines = [*_aligned(rows), "", *_comparison("schedule", plan.loss, plan.alternatives)]
    if plan.batches:
        rows = [["batch", "steps", "steps saved", "best cosine peak", "costs in loss"]]
        for x in plan.batches:
            saved, cost = (
                (f"{1 - x.steps / steps:.0%}", _gap(x.gap)) if x.steps != steps else ("", "")
            )
            rows.append([f"{x.batch:,.0f}", f"{x.steps:,}", saved, f"{x.peak_lr:.3g}", cost])
        lines += ["", *_aligned(rows)]
    lines += ["", "The best cosine peak, at this batch:"]
    if plan.by_size:
        lines.append(_trend(plan.by_size, "N", "size N"))
    return "\n".join([*lines, _trend(plan.by_steps, "T", "steps T")])


def continuation_record(plan: Continuation) -> dict[str, Any]:
    """All of `plan` but its rates."""
    return {
        "steps": plan.schedule.steps,
        "start": plan.start,
        "action": plan.action,
        "peak_lr": _later_peak(plan),
        "lr_max": plan.lr_max,
        "offset": plan.offset,
        **_loss_record(plan.loss),
        "alternatives": _alternatives_record(plan.alternatives),
        "warnings": list(plan.warnings),
    }


def describe_continuation(plan: Continuation) -> str:
    """`plan`, beside the other ways on."""
    opening = f"The run stands at step {plan.start:,} of {plan.schedule.steps:,}"
    if plan.offset is not None:
        opening += f", with its loss {plan.offset:+.2%} from the forecast"
    verdict = f"{_ACTIONS[plan.action]} From here its rate peaks at {_later_peak(plan):.3g}."
    table = _comparison("way on", plan.loss, plan.alternatives, plan.start, plan.schedule.steps)
    return "\n".join([f"{opening}.", verdict, "", *table])


def suggestions_record(found: Suggestions) -> dict[str, Any]:
    """Each of the runs `found`, in the columns of a table of runs."""
    return {
        "expected_regret": found.regret,
        "runs": [
            {**suggested_row(run), "line": run.row.line or None}
            | {"cost": run.cost, "doubt_left": run.doubt_left}
            for run in found.runs
        ],
    }


def suggested_row(run: Suggestion) -> dict[str, Any]:
    """The cells of `run` in a table of runs. A column that the fitted table lacks is left out."""
    stated = {name: value for name, value in asdict(run.row).items() if value is not None}
    known = {"steps": run.settings.steps, "peak_lr": run.settings.peak_lr} | stated
    for name in ("path", "line", "final_loss"):
        known.pop(name, None)
    return {k: int(v) if isinstance(v, float) and v.is_integer() else v for k, v in known.items()}


def describe_suggestions(found: Suggestions) -> str:
    """The runs `found`, and what each would do."""
    cells = [
        ({"line": run.row.line} if run.row.line else {}) | suggested_row(run) for run in found.runs
    ]
    names = list(dict.fromkeys(name for row in cells for name in row))
    rows = [[*names, "compute", "doubt left"]]
    for row, run in zip(cells, found.runs, strict=True):
        shown = [_value(row.get(name, "")) for name in names]
        rows.append([*shown, f"{100 * run.cost:.2g}%", f"{run.doubt_left:.0%}"])
    return "\n".join(
        [
            f"Today's plan is expected to end {found.regret:.2%} above the best choice. "
            "These runs would help most, for their compute:",
            "",
            *_aligned(rows),
            "",
            "Compute is a share of the planned run's. Doubt is the variance in how the plausible "
            "plans compare.",
        ]
    )


def _ranges(fit: TableFit) -> dict[str, tuple[float, float]]:
    names = [*fit.columns, *["tokens"] * ("batch" in fit.columns), "steps", "peak_lr"]
    values = {name: [getattr(run, name) for run in fit.stable] for name in names}
    return {name: (min(each), max(each)) for name, each in values.items()}


def _mean_error(fit: TableFit) -> float:
    return float(np.abs(fit.misses).mean())


def _later_peak(plan: Continuation) -> float:
    return float(plan.schedule.lr[plan.schedule.starts >= plan.start].max())


def _comparison(
    heading: str, loss: Loss, others: Sequence[Alternative], start: int | None = None, end: int = 0
) -> list[str]:
    """With a `start`, the table also shows how many more steps each way takes."""
    rows = [[heading, "more steps", "final loss (90% interval)", "behind by", "settings"]]
    rows.append(["recommended", f"{end - (start or 0):,}", _loss(loss), "", ""])
    for other in others:
        more = other.schedule.steps - (0 if other.name.startswith("afresh") else start or 0)
        settings = [f"{k} {_value(v)}" for k, v in other.settings.items() if v and k != "steps"]
        rows.append(
            [other.name, f"{more:,}", _loss(other.loss), _gap(other.gap), ", ".join(settings)]
        )
    lines = _aligned([[row[0], *row[2:]] for row in rows] if start is None else rows)
    level = [other.name for other in others if other.gap.low <= 0 <= other.gap.high]
    return lines + [f"Level with it, within the uncertainty: {'; '.join(level)}."] * bool(level)


def _trend(trend: Trend, symbol: str, name: str) -> str:
    pairs = zip(trend.values, trend.peak_lr, strict=True)
    points = ", ".join(f"{rate:.2g} at {show_count(value)}" for value, rate in pairs)
    return f"  moves with {name} as {symbol}^{-trend.exponent:+.2f}: {points}"


def _alternatives_record(others: Sequence[Alternative]) -> dict[str, Any]:
    return {
        other.name: {
            "settings": other.settings,
            "steps": other.schedule.steps,
            **_loss_record(other.loss),
            **_gap_record(other.gap),
            "distinguishable": other.distinguishable,
        }
        for other in others
    }


def _loss_record(loss: Loss) -> dict[str, Any]:
    return {"final_loss": loss.value, "interval": [loss.low, loss.high]}


def _gap_record(gap: Loss) -> dict[str, Any]:
    return {"gap": gap.value, "gap_interval": [gap.low, gap.high]}


def _loss(loss: Loss) -> str:
    if is_useless(loss.value, loss.high):
        return f"{loss.value:#.3g} (too uncertain to use)"
    return f"{loss.value:#.4g} ({loss.low:#.4g} to {loss.high:#.4g})"


def _gap(gap: Loss) -> str:
    """The gap, to the second digit of its uncertainty."""
    width = gap.high - gap.value
    digits = min(max(1 - math.floor(math.log10(width or 1)), 0), 8)
    return f"{gap.value:z.{digits}f} +/- {width:.{digits}f}"


def _value(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else printable(value)


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
