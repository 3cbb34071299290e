"""The file of a fit to a table of runs."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from optsched.errors import check_number
from optsched.files.text import printable
from optsched.forecast.forecaster import stored_array
from optsched.forecast.form import FittedRun
from optsched.forecast.models.across_sizes.curves import CURVE_INPUTS, CurveResiduals
from optsched.forecast.models.across_sizes.estimation import Estimate
from optsched.forecast.models.across_sizes.recursion import NAMES, Typical, strains
from optsched.forecast.models.across_sizes.residuals import Residuals, Scales, points_of
from optsched.forecast.runs.blocks import Settings


def content_of(
    runs: Sequence[FittedRun], found: Estimate, curves: CurveResiduals
) -> dict[str, Any]:
    """The parts of a fit, as its file holds them."""
    residuals = found.residuals
    return {
        "parameters": dict(zip(NAMES, found.vector.tolist(), strict=True)),
        "typical": asdict(found.typical),
        "runs": [
            {"name": r.name, **r.settings._asdict(), "final_loss": r.final_loss} for r in runs
        ],
        "directions": found.directions.tolist(),
        "residuals": {"scales": asdict(residuals.scales)}
        | {name: getattr(residuals, name).tolist() for name in ("noise", "weights", "slopes")},
        "curves": {name: np.array(value).tolist() for name, value in asdict(curves).items()},
    }


def parts_of(content: dict[str, Any]) -> tuple[tuple[FittedRun, ...], Estimate, CurveResiduals]:
    """The reverse of `content_of`."""
    runs = tuple(map(_run, content["runs"]))
    stable = [run.settings for run in runs if not run.diverged]
    return runs, _estimate(content, stable), _curves(content["curves"])


def _run(record: dict[str, Any]) -> FittedRun:
    for name in Settings._fields:
        may_be_zero = name in ("weight_decay", "warmup", "ending")
        check_number(name, record[name], at_least=0, above=None if may_be_zero else 0)
    if record["final_loss"] is not None:
        check_number("final_loss", record["final_loss"], above=0)
    settings = Settings(*(record[name] for name in Settings._fields))
    return FittedRun(
        printable(record["name"]), settings, record["final_loss"] is None, record["final_loss"]
    )


def _estimate(content: dict[str, Any], stable: list[Settings]) -> Estimate:
    if not stable:
        raise ValueError("it lists no stable run")
    stored, count, size = content["residuals"], len(stable), len(NAMES)
    for name, value in (content["typical"] | stored["scales"]).items():
        check_number(name, value, above=0, at_most=1e30)
    typical = Typical(**content["typical"])
    vector = np.array([check_number(name, content["parameters"][name]) for name in NAMES])
    noise = stored_array(stored, "noise", count)
    check_number("noise", float(noise.min()), above=0)
    residuals = Residuals(
        points_of(stable, strains(vector, typical, stable)),
        Scales(**stored["scales"]),
        noise,
        stored_array(stored, "weights", count),
        stored_array(stored, "slopes", count, size),
    )
    return Estimate(typical, vector, stored_array(content, "directions", size, size), residuals)


def _curves(stored: dict[str, Any]) -> CurveResiduals:
    count = len(stored["weights"])
    return CurveResiduals(
        stored_array(stored, "centres", count, CURVE_INPUTS),
        stored_array(stored, "weights", count),
        check_number("scatter", stored["scatter"], at_least=0),
        int(check_number("first_step", stored["first_step"], at_least=1)),
    )
