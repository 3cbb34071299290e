"""The preflight's command line, and what it asks the scheduler for."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from optsched.training.jobs import budget
from optsched.training.jobs.commands import LAUNCHER
from optsched.training.runs.sweep import Experiment

# For each model. Most of it is allowed for importing torch from a slow shared disk.
MINUTES = 12
# Snakemake holds a lock on this file, which the job must find taken.
LOCK_PROBE = Path(".snakemake/preflight.lock")


def command(python: str, experiments: Sequence[Experiment], setup: Sequence[str]) -> list[str]:
    """The command line. Snakemake repeats the preflight when it changes.

    Args:
        python: The training environment's Python.
        experiments: The models to try.
        setup: The site's shell lines, which `python` runs first.
    """
    site = experiments[0].config.cluster
    task = {
        "models": [_model(experiment) for experiment in experiments],
        "lock_probe": str(LOCK_PROBE) if site.require_shared_locks else None,
        "minutes": MINUTES - 2,
        "setup": list(setup),
    }
    return [python, LAUNCHER, str(Path(__file__).with_name("job.py")), json.dumps(task)]


def megabytes(experiment: Experiment) -> int:
    """The host memory that the experiment's largest job asks for.

    Args:
        experiment: One model at one scale.
    """
    load = budget.gpu_load(experiment)
    parameters = load.members * load.recipe.parameters
    return budget.training_megabytes(experiment, parameters, attempt=1)


def _widths(experiment: Experiment) -> list[int]:
    return sorted({experiment.sweep.width, *experiment.sweep.widths})


def _model(experiment: Experiment) -> dict[str, Any]:
    sweep = experiment.sweep
    channels, classes = experiment.data.channels_and_classes()
    return {
        "recipes": [experiment.recipe(0, width).describe() for width in _widths(experiment)],
        "machine": asdict(experiment.machine),
        "members": budget.full_stack(experiment),
        "held_out": sweep.held_out,
        "image_size": getattr(sweep, "image_size", None),
        "channels": channels,
        "classes": classes,
        "key": f"experiments.{experiment.scale}.{experiment.model}",
        "settings": budget.speed_settings(experiment),
        "report": budget.preflight_report(experiment),
    }
