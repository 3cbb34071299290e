"""What is usual across labs. `benchmarks/planning_priors.py` learns it, and writes priors.json."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from optsched.errors import check_choice, check_number
from optsched.forecast.models.across_sizes.layout import TRAITS
from optsched.forecast.models.across_sizes.recursion import NAMES
from optsched.forecast.models.across_sizes.residuals import Part, Process
from optsched.schedules.schedule import Floats

# Each table has its own factor on some of the process's parts, and on how far its factors move
# the level of the loss and all else. These are the prior deviations of the factors' logs.
SCALES = {
    "surface": 0.5,
    "sizes": 0.7,
    "settings": 0.6,
    "scatter": 1.0,
    "strain": 0.6,
    "short": 0.7,
    "levels": 1.5,
    "effects": 0.8,
}
# Other models may differ this many times as much as labs do. They are not expected to share the
# finer points of language models, which stay near 0.
_UNFAMILIAR = 4.5
_FINE_POINTS = (
    "exponent_by_size",
    "shift_by_size",
    "damage_by_size",
    "small_batch_by_tokens",
    "log_coupling",
)


@dataclass(frozen=True, eq=False)
class Priors:
    """Independent Gaussian priors, in the order of the recursion's `NAMES`.

    Attributes:
        mean: Each parameter's usual value.
        deviation: How far labs differ in it.
        by_factor: How far the values of a factor, such as optimizers, differ in it.
        process: The prior on what the recursion leaves.
    """

    mean: Floats
    deviation: Floats
    by_factor: Floats
    process: Process

    def for_other_models(self) -> "Priors":
        """These priors, which were learnt from language models, for a table of anything else."""
        is_fine = np.isin(NAMES, _FINE_POINTS)
        deviation = self.deviation * np.where(is_fine, 1.35, _UNFAMILIAR)
        return replace(self, mean=np.where(is_fine, 0, self.mean), deviation=deviation)

    def record(self) -> dict[str, Any]:
        """The priors as their file holds them."""
        rows = np.column_stack([self.mean, self.deviation, self.by_factor]).tolist()
        return {"parameters": dict(zip(NAMES, rows, strict=True)), "process": asdict(self.process)}


def priors_from(record: Mapping[str, Any]) -> Priors:
    """The reverse of `Priors.record`."""
    mean, deviation, by_factor = np.array([record["parameters"][name] for name in NAMES], float).T
    return Priors(mean, deviation, by_factor, process_from(record["process"]))


def process_from(record: Mapping[str, Any]) -> Process:
    """The process whose fields are in `record`."""

    def part(fields: Mapping[str, Any]) -> Part:
        return Part(
            check_number("deviation", fields["deviation"], at_least=0, at_most=100),
            check_choice("trait", fields["trait"], TRAITS),
            str(fields["scale"]),
            {k: check_number("reach", x, at_least=1e-3) for k, x in fields["reach"].items()},
        )

    shared, own = (tuple(map(part, record[kind])) for kind in ("shared", "own"))
    return Process(shared, own, bool(record["is_gaussian"]))


@cache
def shipped_priors() -> Priors:
    """The priors that were learnt from all the public tables."""
    return priors_from(json.loads(files(__package__).joinpath("priors.json").read_bytes()))
