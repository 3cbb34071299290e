"""Learn the planner's priors across labs: python benchmarks/planning_priors.py DATA.

It starts from the rough values in planning_start.json, and moves them to where the labs' tables
are most probable. Each round fits every table, and takes the recursion to be linear about that
fit. With --write, the result replaces the package's priors.json. See planning_tables.py for DATA.
"""

import argparse
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from planning_tables import LABS, ladders, table
from scipy.optimize import minimize

from optsched.forecast.models.across_sizes import priors as shipped
from optsched.forecast.models.across_sizes.estimation import estimate, inverse, sample
from optsched.forecast.models.across_sizes.fitting import prepared
from optsched.forecast.models.across_sizes.priors import SCALES, Priors, priors_from
from optsched.forecast.models.across_sizes.recursion import NAMES
from optsched.forecast.models.across_sizes.residuals import AXES, MATERN
from optsched.forecast.runs.run import Run

START = priors_from(json.loads(Path(__file__).with_name("planning_start.json").read_text()))
# How many runs of each table are used, and how much it counts. A lab's ladders count as one table.
SWEEPS = {
    "steplaw": (300, 1.0),
    "marin": (100, 0.5),
    "marin_optimizers": (300, 1.0),
    "openlm": (200, 0.5),
    "schaipp": (200, 0.6),
    "nanochat": (140, 0.7),
    "repeated": (200, 0.7),
}
LADDERS = {"farseer": 1.0, "gemstones": 1.0, "openlm": 0.5}
OTHER_LADDERS = 0.3
ROUNDS = 3

PARTS = (*START.process.shared, *START.process.own)
# One deviation of the belief in each starting value: in its own deviations for a mean, and in the
# log for all else. Many sizes of one family lie closer to a law than the next family's will, so
# the first part, each size's own offset, is held as it starts.
TRUST = np.concatenate(
    [
        START.deviation * (np.array(NAMES) != "log_level"),
        np.full(len(NAMES), 0.35),
        np.full(len(NAMES), 0.5),
        *([0.7 * bool(i), *[0.5 * bool(i)] * len(part.reach)] for i, part in enumerate(PARTS)),
    ]
)
SCALE_DEVIATIONS = np.array(list(SCALES.values()))


def priors_at(point: np.ndarray) -> Priors:
    """The priors that lie `point` from the start, in units of `TRUST`."""
    means, deviations, by_factor, rest = np.split(point * TRUST, len(NAMES) * np.arange(1, 4))
    factors = iter(np.exp(rest).tolist())
    parts = [
        replace(
            part,
            deviation=part.deviation * next(factors),
            reach={axis: reach * next(factors) for axis, reach in part.reach.items()},
        )
        for part in PARTS
    ]
    shared = len(START.process.shared)
    return Priors(
        START.mean + means,
        START.deviation * np.exp(deviations),
        START.by_factor * np.exp(by_factor),
        replace(START.process, shared=tuple(parts[:shared]), own=tuple(parts[shared:])),
    )


class Evidence:
    """A table's losses, as a linear function of the parameters about its own fit."""

    def __init__(
        self, lab: str, runs: Sequence[Run], most: int, weight: float, priors: Priors
    ) -> None:
        _, stable, setup = prepared(runs, priors)
        problem = estimate(sample(stable, most), setup)
        self.lab, self.weight, self.count = lab, weight, len(problem.excess)
        self.points, self.excess, self.kinds = problem.points(), problem.excess, problem.kinds
        rows, self.columns = np.nonzero(problem.free)
        self.is_shared = rows == 0
        finals, further = problem.slopes(problem.point)
        # Thousands of losses along curves say no more than a few of their combinations do.
        basis, further = np.linalg.qr(further)
        self.slopes = np.vstack([finals, further]) / problem.units
        misses = problem.misses(problem.point), basis.T @ problem.further_misses(problem.point)
        values = problem.point * problem.units + self.is_shared * priors.mean[self.columns]
        self.targets = self.slopes @ values - np.concatenate(misses)
        self.scales = np.log(list(problem.scales.values())) / SCALE_DEVIATIONS
        gaps = (self.points.inputs.T[:, None] - self.points.inputs.T[:, :, None]) ** 2
        gaps = dict(zip(AXES, gaps, strict=False)) | {"factors": gaps[len(AXES) :].sum(axis=0)}
        self.axes = [axis for axis, squares in gaps.items() if squares.any()]
        self.squares = np.array([gaps[axis].ravel() for axis in self.axes])

    def surprise(self, priors: Priors, own: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Minus the log of the table's probability; its slopes in the priors and `own` scales."""
        scales = dict(zip(SCALES, np.exp(own * SCALE_DEVIATIONS), strict=True))
        process, count = priors.process.scaled(scales), self.count
        widths = np.where(
            self.is_shared, *np.array([priors.deviation, priors.by_factor])[:, self.columns]
        )
        moves = self.slopes * widths * [scales.get(kind, 1) for kind in self.kinds]
        total = moves @ moves.T + np.diag(np.arange(len(moves)) >= count)
        pieces = []
        for part in process.shared:
            steepness = np.array([part.reach.get(axis, np.inf) ** -2 for axis in self.axes])
            s = np.sqrt(MATERN * steepness @ self.squares).reshape(count, count)
            fall = np.outer(*[part.sizes(self.points)] * 2) * np.exp(-s)
            pieces.append((fall * (1 + s), fall))
        pieces += [(np.diag(self.excess * x.sizes(self.points) ** 2), None) for x in process.own]
        total[:count, :count] += sum(piece for piece, _ in pieces)
        misses = self.targets - self.slopes @ (self.is_shared * priors.mean[self.columns])
        precision, volume = inverse(total)
        weights = precision @ misses
        pull = precision - np.outer(weights, weights)
        by_width, by_scale = (pull @ moves * moves).sum(axis=0), dict.fromkeys([*SCALES, ""], 0.0)
        found = [
            np.bincount(self.columns, each, len(NAMES))
            for each in (
                -weights @ self.slopes * self.is_shared,
                by_width * self.is_shared,
                by_width * ~self.is_shared,
            )
        ]
        for kind in set(self.kinds):
            by_scale[kind] += by_width[self.kinds == kind].sum()
        pull = np.ascontiguousarray(pull[:count, :count])
        for part, (piece, fall) in zip((*process.shared, *process.own), pieces, strict=True):
            by_scale[part.scale] += (by_size := np.vdot(pull, piece))
            along = [] if fall is None else MATERN / 2 * self.squares @ (pull * fall).ravel()
            by_axis = dict(zip(self.axes, along, strict=False))
            found.append([by_size, *(by_axis.get(k, 0) / x**2 for k, x in part.reach.items())])
        by_own = np.array([by_scale[name] for name in SCALES]) * SCALE_DEVIATIONS + own
        return (misses @ weights + volume + own @ own) / 2, np.concatenate(found), by_own


def evidence(data: Path, priors: Priors) -> list[Evidence]:
    """Every table in `data`, about its fit under `priors`."""
    found = [Evidence(LABS[x], table(data, x), *use, priors) for x, use in SWEEPS.items()]
    for name, each in ladders(data).items():
        weight = LADDERS.get(name, OTHER_LADDERS) / len(each)
        found += [Evidence(LABS[name], runs, 200, weight, priors) for runs in each]
    return found


def learnt(tables: Sequence[Evidence]) -> Priors:
    """The priors under which `tables` are most probable."""

    def surprise(x: np.ndarray) -> tuple[float, np.ndarray]:
        point, scales = x[: len(TRUST)], x[len(TRUST) :].reshape(len(tables), -1)
        priors, value, slopes = priors_at(point), point @ point / 2, [point.copy()]
        for each, own in zip(tables, scales, strict=True):
            cost, by_prior, by_own = each.surprise(priors, own)
            value += each.weight * cost
            slopes[0] += each.weight * by_prior * TRUST
            slopes.append(each.weight * by_own)
        return value, np.concatenate(slopes)

    start = np.concatenate([0 * TRUST, *(each.scales for each in tables)])
    bounds = [(-4, 4)] * len(TRUST) + [(-3, 6)] * (len(start) - len(TRUST))
    found = minimize(surprise, start, jac=True, bounds=bounds, options={"maxfun": 40})
    return priors_at(found.x[: len(TRUST)])


def as_text(priors: Priors) -> str:
    """`priors` as JSON, to three digits, with a line for each parameter and part."""
    record = json.loads(json.dumps(priors.record()), parse_float=lambda x: float(f"{float(x):.3g}"))
    rows = ",\n".join(f'  "{name}": {row}' for name, row in record["parameters"].items())
    shared, own = (
        ",\n".join(f"  {json.dumps(part)}" for part in record["process"][kind])
        for kind in ("shared", "own")
    )
    return (
        f'{{"parameters": {{\n{rows}\n}}, "process": {{"is_gaussian": false, "shared": [\n'
        f'{shared}\n], "own": [\n{own}\n]}}}}\n'
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--write", action="store_true")
    given = parser.parse_args()
    priors = START
    for _ in range(ROUNDS):
        priors = learnt(evidence(given.data, priors))
    print(as_text(priors))
    if given.write:
        Path(shipped.__file__).with_name("priors.json").write_text(as_text(priors))
