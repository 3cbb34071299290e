"""What a workflow job does in the training environment, given as JSON by `commands`."""

import json
import os
import sys
from pathlib import Path
from typing import Any

from optsched.errors import InputError
from optsched.files.lock import exclusive
from optsched.schedules import as_schedule
from optsched.training.data.prepare import prepare
from optsched.training.runs.loop import Member, train, train_together
from optsched.training.runs.run import Run, into_stacks
from optsched.training.runs.store import is_finished
from optsched.training.trainers.recipe import Machine, parse_recipe


def train_runs(root: str, data: str, machine: dict[str, Any], runs: list[dict[str, Any]]) -> None:
    """Train a job's runs into their folders below `root`, a stack at a time."""
    planned = [Run(**{**run, "recipe": parse_recipe(run["recipe"])}) for run in runs]
    _start_processes(Machine(**machine), [Path(root, run.path) for run in planned])
    for stack in into_stacks(planned, Machine(**machine).stack):
        members = [_member(run, Path(root)) for run in stack]
        train_together(stack[0].recipe, members, data, Machine(**machine))


def _member(run: Run, root: Path) -> Member:
    relatives = sorted(set(root.glob(run.relatives)) - {root / run.path})
    return Member(run.schedule(), root / run.path, relatives, run.keep)


def train_file(
    schedule: str, folder: str, data: str, machine: dict[str, Any], recipe: dict[str, Any]
) -> None:
    """Train under a schedule file, in place of any other run that `folder` holds."""
    rates = as_schedule(schedule)
    _start_processes(Machine(**machine), [])
    train(parse_recipe(recipe), rates, data, folder, Machine(**machine), replace=True)


def _start_processes(machine: Machine, folders: list[Path]) -> None:
    """Become torchrun, which starts this task again in each process; there, join the others."""
    if machine.processes == 1:
        return
    if "TORCHELASTIC_RUN_ID" in os.environ:
        from optsched.training.trainers.device import choose_device, join_processes

        return join_processes(choose_device(machine))
    for folder in folders:
        # Wait here for an earlier job on the same run: waiting processes would time out.
        with exclusive(folder):
            pass
    if folders and all(map(is_finished, folders)):
        sys.exit(0)
    if not machine.use_cpu:
        from optsched.training.trainers.device import choose_device

        choose_device(machine)  # One clear message, instead of one from each process.
    torchrun = ["-m", "torch.distributed.run", f"--nproc-per-node={machine.processes}"]
    loopback = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    sys.stdout.flush()
    os.execv(sys.executable, [sys.executable, *torchrun, *loopback, *sys.argv])


_TASKS: dict[str, Any] = {task.__name__: task for task in (prepare, train_runs, train_file)}


def main(name: str, arguments: str) -> None:
    """Run the task called `name`, whose `arguments` are a JSON object."""
    try:
        _TASKS[name](**json.loads(arguments))
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    if (dist := sys.modules.get("torch.distributed")) and dist.is_initialized():
        dist.destroy_process_group()
