"""KEPT FOR RELEASE 0.1.0: names that its programs and its workflow use. New code must not.

`optsched init` of that release copied rules and scripts into users' folders, and they import
the modules in `MOVED`. Each must keep the functions that those copies call, with the same
arguments.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from typing import Any

MOVED = {
    "optsched.forecast.logs": "optsched.logs",
    "optsched.forecast.reports": "optsched._released",
    "optsched.training.budget": "optsched.training.jobs.budget",
    "optsched.training.closed_loop": "optsched.training.runs.closed_loop",
    "optsched.training.collect": "optsched.training.analysis.collect",
    "optsched.training.commands": "optsched.training.jobs.commands",
    "optsched.training.download": "optsched.training.data.download",
    "optsched.training.optima": "optsched.training.analysis.optima",
    "optsched.training.recipe": "optsched.training.trainers.recipe",
    "optsched.training.sweep": "optsched.training.runs.sweep",
}


def recommendation_record(plan: Any) -> dict[str, Any]:
    """Now `plan.record()`."""
    return plan.record()


class TableFitNames:
    """The old names of a `TableFit`."""

    def belief(self: Any, courses: Any) -> SimpleNamespace:
        """Now `posterior`, which takes the runs themselves, and calls `luck` `noise_variance`."""
        found = self._posterior(courses)
        kept = ("mean", "covariance", "deviation", "gap_deviation")
        return SimpleNamespace(luck=found.noise_variance, **{k: getattr(found, k) for k in kept})


class RunNames:
    """The old names of the runs of a `TableForecast`."""

    course = property(lambda run: run.blocks)
    notes = property(lambda run: run.cautions)
    rows = property(lambda run: run.logged_steps)


class _OldNames:
    """Imports a moved module only when asked: each environment lacks some of their packages."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def install() -> None:
    """Make the old names importable."""
    if not any(isinstance(finder, _OldNames) for finder in sys.meta_path):
        sys.meta_path.append(_OldNames())
