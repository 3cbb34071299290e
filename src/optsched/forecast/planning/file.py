"""The file of a fit to a table of runs."""

from dataclasses import asdict
from typing import Any

import numpy as np

from optsched.errors import InputError, check_number
from optsched.files.results import PathLike, provenance, read_json, write_json
from optsched.files.text import printable
from optsched.forecast.planning.course import Settings
from optsched.forecast.planning.curves import CURVE_INPUTS, CurveResiduals
from optsched.forecast.planning.estimation import Estimate
from optsched.forecast.planning.recursion import NAMES, Typical, strains
from optsched.forecast.planning.residuals import Residuals, Scales, points_of
from optsched.forecast.planning.result import TableFit, TableRun
from optsched.schedules.schedule import Floats

KIND = "table_fit"


def write_table_fit(fit: TableFit, path: PathLike) -> None:
    """Write `fit` to `path`, as JSON. The file needs neither the table nor its logs."""
    found, residuals, curves = fit.estimate, fit.estimate.residuals, fit.curves
    record = provenance(
        KIND,
        dict(zip(NAMES, found.vector.tolist(), strict=True)),
        data="a table of training runs",
        columns=fit.columns,
        warnings=fit.warnings,
        typical=asdict(found.typical),
        runs=[
            {"name": r.name, **r.settings._asdict(), "final_loss": r.final_loss} for r in fit.runs
        ],
        directions=found.directions.tolist(),
        residuals={
            "scales": asdict(residuals.scales),
            **{name: getattr(residuals, name).tolist() for name in ("noise", "weights", "slopes")},
        },
        curves={
            "scatter": curves.scatter,
            "first_step": curves.first_step,
            "centres": curves.centres.tolist(),
            "weights": curves.weights.tolist(),
        },
    )
    write_json(path, record)


def read_table_fit(path: PathLike) -> TableFit:
    """Open the fit that `write_table_fit` wrote to `path`."""
    content = read_json(path, KIND)
    try:
        runs = tuple(map(_run, content["runs"]))
        return TableFit(
            runs,
            tuple(content["columns"]),
            _estimate(content, [run.settings for run in runs if run.final_loss is not None]),
            _curves(content["curves"]),
            tuple(map(printable, content["warnings"])),
        )
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        problem = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        problem = problem.replace("`", "").rstrip(".")
        raise InputError(f"{path} is a damaged fit file: {problem}.") from error


def _run(record: dict[str, Any]) -> TableRun:
    for name in Settings._fields:
        may_be_zero = name in ("weight_decay", "warmup", "ending")
        check_number(name, record[name], at_least=0, above=None if may_be_zero else 0)
    if record["final_loss"] is not None:
        check_number("final_loss", record["final_loss"], above=0)
    settings = Settings(*(record[name] for name in Settings._fields))
    return TableRun(printable(record["name"]), settings, record["final_loss"])


def _estimate(content: dict[str, Any], stable: list[Settings]) -> Estimate:
    if not stable:
        raise ValueError("it lists no stable run")
    stored, count, size = content["residuals"], len(stable), len(NAMES)
    for name, value in (content["typical"] | stored["scales"]).items():
        check_number(name, value, above=0)
    typical = Typical(**content["typical"])
    vector = np.array([check_number(name, content["parameters"][name]) for name in NAMES])
    noise = _array(stored, "noise", count)
    check_number("noise", float(noise.min()), above=0)
    residuals = Residuals(
        points_of(stable, strains(vector, typical, stable)),
        Scales(**stored["scales"]),
        noise,
        _array(stored, "weights", count),
        _array(stored, "slopes", count, size),
    )
    return Estimate(typical, vector, _array(content, "directions", size, size), residuals)


def _curves(stored: dict[str, Any]) -> CurveResiduals:
    count = len(stored["weights"])
    return CurveResiduals(
        _array(stored, "centres", count, CURVE_INPUTS),
        _array(stored, "weights", count),
        check_number("scatter", stored["scatter"], at_least=0),
        int(check_number("first_step", stored["first_step"], at_least=1)),
    )


def _array(record: dict[str, Any], name: str, *shape: int) -> Floats:
    values = np.array(record[name], dtype=np.float64)
    if values.size != np.prod(shape) or not np.isfinite(values).all():
        raise ValueError(f"its {name} do not match its runs and parameters")
    return values.reshape(shape)
