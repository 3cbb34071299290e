"""The file of a fit to a table of runs."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from optsched.errors import check_choice, check_count, check_number
from optsched.files.text import printable
from optsched.forecast.forecaster import stored_array
from optsched.forecast.form import FittedRun
from optsched.forecast.models.across_sizes.curves import CURVE_INPUTS, CurveResiduals
from optsched.forecast.models.across_sizes.estimation import Estimate
from optsched.forecast.models.across_sizes.layout import Layout
from optsched.forecast.models.across_sizes.priors import process_from
from optsched.forecast.models.across_sizes.recursion import NAMES, Typical
from optsched.forecast.results.backtest import Backtest, LeftOutRun
from optsched.forecast.runs.blocks import Settings, Value
from optsched.forecast.runs.design import INPUTS
from optsched.forecast.runs.factors import Factor

_REQUIRED = [name for name in Settings._fields if name not in Settings._field_defaults]


def fitting_order(runs: Sequence[tuple[Settings, Any]]) -> list[int]:
    """The order in which a fit takes `runs` with their losses, whatever the order of the rows."""
    return sorted(range(len(runs)), key=lambda i: (runs[i][0][:-1], repr(runs[i][0]), runs[i][1]))


def content_of(
    runs: Sequence[FittedRun], found: Estimate, curves: CurveResiduals, backtest: Backtest | None
) -> dict[str, Any]:
    """The parts of a fit, as its file holds them."""
    arrays = ("free", "directions", "noise", "weights", "slopes")
    return {
        "parameters": dict(zip(NAMES, found.vector.tolist(), strict=True)),
        "effects": found.parameters[1:].tolist(),
        **asdict(found.layout),
        "runs": [
            {"name": run.name, "final_loss": run.final_loss}
            | {k: None if x == math.inf else x for k, x in run.settings._asdict().items()}
            for run in runs
        ],
        "process": asdict(found.process),
        **{name: getattr(found, name).tolist() for name in arrays},
        "curves": {name: np.array(value).tolist() for name, value in asdict(curves).items()},
        "backtest": backtest and asdict(backtest),
    }


def parts_of(
    content: dict[str, Any],
) -> tuple[tuple[FittedRun, ...], Estimate, CurveResiduals, Backtest | None]:
    """The reverse of `content_of`."""
    runs = tuple(map(_run, content["runs"]))
    stable = [(run.settings, run.final_loss) for run in runs if not run.diverged]
    if not stable:
        raise ValueError("it lists no stable run")
    order = fitting_order(stable)
    if content["format_version"] == 1:
        content = content | _from_version_1(content, order)
    found = _estimate(content, [stable[i][0] for i in order])
    return runs, found, _curves(content["curves"]), _backtest(content["backtest"])


def _run(record: dict[str, Any]) -> FittedRun:
    for name in _REQUIRED:
        may_be_zero = name in ("weight_decay", "warmup", "ending")
        check_number(name, record[name], at_least=0, above=None if may_be_zero else 0, at_most=1e30)
    loss, unique = (
        None if (value := record.get(name)) is None else check_number(name, value, above=0)
        for name in ("final_loss", "unique_tokens")
    )
    factors = tuple((str(name), _value(value)) for name, value in record.get("factors", ()))
    settings = Settings(*(record[name] for name in _REQUIRED))
    settings = settings._replace(unique_tokens=unique or math.inf, factors=factors)
    return FittedRun(printable(record["name"]), settings, record["final_loss"] is None, loss)


def _value(value: Any) -> Value:
    return value if value is None or isinstance(value, str) else check_number("a factor", value)


def _estimate(content: dict[str, Any], stable: list[Settings]) -> Estimate:
    for name, value in content["typical"].items():
        check_number(name, value, at_least=1e-30, at_most=1e30)
    layout = Layout(
        Typical(**content["typical"]),
        tuple(Factor(str(x["name"]), (*map(_value, x["values"]),)) for x in content["factors"]),  # type: ignore[arg-type]
        tuple(check_choice("unstated", name, INPUTS) for name in content["unstated"]),
    )
    rows, count = layout.terms(stable).shape[1], len(stable)
    limits = {"at_least": -100, "at_most": 100}
    vector = [check_number(name, content["parameters"][name], **limits) for name in NAMES]
    free = stored_array(content, "free", rows, len(NAMES)) > 0
    noise = stored_array(content, "noise", count)
    check_number("noise", float(noise.min()), above=0)
    found = Estimate(
        layout,
        np.vstack([vector, stored_array(content, "effects", rows - 1, len(NAMES))]),
        free,
        stored_array(content, "directions", free.sum(), free.sum()),
        process_from(content["process"]),
        stable,
        noise,
        stored_array(content, "weights", count),
        stored_array(content, "slopes", count, len(NAMES)),
    )
    # Its numbers may each be sound, and yet make no covariance.
    found.residuals.explained(np.ones((count, 1)))
    return found


def _curves(stored: dict[str, Any]) -> CurveResiduals:
    count = len(stored["weights"])
    return CurveResiduals(
        stored_array(stored, "centres", count, CURVE_INPUTS),
        stored_array(stored, "weights", count),
        check_number("scatter", stored["scatter"], at_least=0, at_most=100),
        int(check_number("first_step", stored["first_step"], at_least=1)),
    )


def _backtest(stored: dict[str, Any] | None) -> Backtest | None:
    if stored is None:
        return None
    rows = stored_array(stored, "runs", -1, len(LeftOutRun._fields)).tolist()
    check_count("left_out", len(rows))
    return Backtest(
        check_count("fitted", stored["fitted"]),
        check_number("reach", stored["reach"], above=0),
        check_number("widening", stored["widening"], above=0, at_most=100),
        tuple(LeftOutRun(*row) for row in rows),
    )


def _from_version_1(content: dict[str, Any], order: list[int]) -> dict[str, Any]:
    """What version 2 has in place of the fields of version 1, with the same forecasts."""
    stored, old = content["residuals"], content["parameters"]
    is_old = np.array([name in old for name in NAMES])
    # Terms that it lacked are switched off, and its parameters kept the same order.
    absent = dict.fromkeys(("log_early", "log_brevity", "log_stale", "log_overfit"), -100.0)
    directions = stored_array(content, "directions", is_old.sum(), is_old.sum())
    slopes = np.zeros((len(order), len(NAMES)))
    along = stored_array(stored, "slopes", len(order), is_old.sum())
    slopes[:, is_old] = np.linalg.solve(directions, along.T).T
    misfit, scatter = (
        check_number(name, stored["scales"][name], above=0, at_most=1e3)
        for name in ("misfit", "scatter")
    )

    def part(deviation: float, trait: str = "any", **reach: float) -> dict[str, Any]:
        return {"deviation": deviation, "trait": trait, "scale": "", "reach": reach}

    broad = dict(zip(INPUTS, [3.0, 2.5, 1.8, 2.0, 1.3, 1.7, 0.6, 1.0], strict=True))
    local = dict(zip(INPUTS, [0.5, 0.8, 0.8, 0.55, 1.1, 1.1, 0.3, 0.5], strict=True))
    shared = [
        part(0.004 * max(misfit, 1), parameters=0.15),
        part(0.0008 * max(misfit, 1), tokens=0.1),
        part(0.003 * max(misfit, 1), parameters=3.0, tokens=1.7),
        part(0.003 * misfit, "any", **broad),
        part(0.0014 * misfit, "any", **local),
        part(0.01, "strain", **local),
    ]
    own = [part(0.001 * scatter), part(0.008, "strain")]
    return {
        "parameters": dict.fromkeys(NAMES, 0.0) | absent | {"log_saturation": math.log(0.3)} | old,
        "process": {"shared": shared, "own": own, "is_gaussian": True},
        **{name: stored_array(stored, name, len(order))[order] for name in ("noise", "weights")},
        **{"slopes": slopes[order], "free": is_old, "backtest": None},
        **dict.fromkeys(("effects", "factors", "unstated"), ()),
    }
