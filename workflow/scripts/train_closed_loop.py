"""Run in the training environment: train_closed_loop.py JSON, where JSON names the stage."""

import json
import sys
from pathlib import Path

from optsched.files.results import read_json
from optsched.training.runs.closed_loop import Bench, train_long, train_short
from optsched.training.trainers.recipe import Machine, parse_recipe

task = json.loads(sys.argv[1])
bench = Bench(
    parse_recipe(task.pop("recipe")),
    Machine(**task.pop("machine")),
    task.pop("data"),
    Path(task.pop("folder")),
    task.pop("warmup"),
)
if task.pop("stage") == "short":
    train_short(bench, **task)
else:
    forecast = read_json(f"{task['recommended']}.json", "schedule")["parameters"]
    train_long(bench, first_peak=forecast["alternatives"]["linear"]["settings"]["peak"], **task)
