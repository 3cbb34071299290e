"""The preflight job, run by the launcher as `job.py JSON`.

It checks the node, and then starts itself as `job.py JSON FOLDER` for each model, in the
processes that a training job would have. Those report through files in FOLDER, so that a crash
or a hang of theirs still ends in a sentence.
"""

import json
import math
import os
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import torch

from optsched.cluster.preflight import checks, trial
from optsched.errors import InputError
from optsched.files.results import provenance, write_json
from optsched.training.trainers.device import choose_device, join_processes
from optsched.training.trainers.recipe import Machine, parse_recipe

_LAUNCHER = str(Path(__file__).parents[2] / "training/jobs/launch.py")
_NAMES = {"resnet": "ResNet", "lm": "transformer"}
_OUT_OF_MEMORY = ("out of memory", "can't allocate memory", "MemoryError")
_SHOWN_LINES = 30


def check_node(task: dict[str, Any]) -> None:
    """Run every check and trial, printing each result, and write a report for each model.

    Args:
        task: What `request.command` describes.
    """
    print(f"Preflight on {socket.gethostname()}, with Python {sys.version.split()[0]}", flush=True)
    models = task["models"]
    for folder in ("results", "data"):
        _show("folder", checks.check_folder(Path(folder)))
    if task["lock_probe"]:
        _show("locks", checks.check_shared_locks(Path(task["lock_probe"])))
    if on_gpus := [m for m in models if m["machine"]["gpus"] and not m["machine"]["use_cpu"]]:
        _show("driver", checks.check_driver())
        largest = max(on_gpus, key=lambda model: model["machine"]["gpus"])
        _show("GPUs", checks.check_gpus(largest["machine"]["gpus"], largest["key"]))
    else:
        _show("GPUs", "not checked, as these settings train on the CPU")
    for model in on_gpus:
        if model["recipes"][0].get("precision") == "bf16":
            _show("bf16", checks.check_bf16(trial.load_of(model), model["key"]))
    reports = [_try_model(model, task["minutes"]) for model in models]
    for model, report in zip(models, reports, strict=True):
        write_json(model["report"], report)
    print("The preflight passed. Time requests follow these speeds, and so does `snakemake plan`.")


def _name(model: dict[str, Any]) -> str:
    recipe = model["recipes"][0]
    return f"network {recipe['network']}" if "network" in recipe else _NAMES[recipe["model"]]


def _show(subject: str, finding: str) -> None:
    print(f"  ok  {subject + ':':<12} {finding}", flush=True)


def _try_model(model: dict[str, Any], minutes: float) -> dict[str, Any]:
    processes, recipe = Machine(**model["machine"]).processes, parse_recipe(model["recipes"][0])
    with tempfile.TemporaryDirectory(dir="data", prefix=".preflight-") as scratch:
        folder = Path(scratch)
        trial.write_data(folder, recipe, model)
        command = [_LAUNCHER, __file__, json.dumps(model), scratch]
        if processes > 1:
            torchrun = ["-m", "torch.distributed.run", f"--nproc-per-node={processes}"]
            rendezvous = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
            command = [*torchrun, *rendezvous, "--local-addr=127.0.0.1", *command]
        if trouble := _run([sys.executable, *command], folder / "output", minutes):
            output = (folder / "output").read_text(errors="replace")
            print(*output.splitlines()[-_SHOWN_LINES:], sep="\n")
            raise InputError(_explain(model, folder, trouble, output))
        trials = json.loads((folder / "trials.json").read_text())
    if processes > 1:
        _show("collective", f"{processes} processes agree on a sum")
    if model["members"] > 1:
        _show("stack", f"one run's NaN stays out of the other {model['members'] - 1}")
    for place, found in enumerate(trials):
        _show(_name(model), _describe(found, trial.load_of(model, place).gigabytes))
    where = {"device": trials[0]["device"], "data": "made-up data", "node": socket.gethostname()}
    report = provenance("preflight", {"settings": model["settings"]}, **where, trials=trials)
    report["versions"]["torch"] = str(torch.__version__)
    return report


def _describe(found: dict[str, Any], estimate: float | None) -> str:
    gpu = ""
    if found["gpu_megabytes"]:
        planned = f" (planned for: {estimate:.1f})" if estimate else ""
        gpu = f"{found['gpu_megabytes'] / 1e3:.1f} GB of GPU{planned} and "
    return (
        f"width {found['width']}: {found['steps_per_second']:,.1f} steps a second; "
        f"{gpu}{found['host_megabytes'] / 1e3:.1f} GB of host memory a process"
    )


def _run(command: list[str], output: Path, minutes: float) -> str:
    """What went wrong, or nothing."""
    with output.open("w") as stream:
        process = subprocess.Popen(command, stdout=stream, stderr=stream, stdin=subprocess.DEVNULL)
    try:
        status = process.wait(60 * minutes)
    except subprocess.TimeoutExpired:
        process.terminate()  # torchrun then stops its processes.
        return f"it did not finish in {minutes:g} minutes"
    if status < 0:
        return f"it was ended by {signal.Signals(-status).name}"
    return f"it ended with exit code {status}" if status else ""


def _explain(model: dict[str, Any], folder: Path, trouble: str, output: str) -> str:
    # The first process to fail brings down the others, whose errors say nothing of the cause.
    errors = sorted(folder.glob("error*.json"), key=lambda path: path.stat().st_mtime_ns)
    if errors:
        error = json.loads(errors[0].read_text())
        if error["explained"]:
            return error["text"]
        trouble = error["text"]
    stage = (folder / "stage").read_text() if (folder / "stage").exists() else "starting"
    key, name = model["key"], _name(model)
    if stage == "collective":
        return (
            f"The {name}'s processes could not exchange a sum: {trouble}. Add the site's NCCL "
            "settings to cluster.setup (`export NCCL_DEBUG=INFO` shows the cause, and `export "
            f"NCCL_P2P_DISABLE=1` is a common cure), or set {key}.gpus to 1."
        )
    if any(words in trouble for words in _OUT_OF_MEMORY):
        load = trial.load_of(model)
        room = checks.capacity(load.machine.gpus) if "CUDA" in trouble else math.inf
        return f"The {name} ran out of memory while {stage} ({trouble}); {load.advice(room, key)}."
    if "SIGKILL" in trouble + output:
        return (
            f"The {name} was killed while {stage}, probably for lack of host memory; raise mem_mb "
            "for the preflight and the training rules with --set-resources."
        )
    return f"The {name} failed while {stage}: {trouble}. Its last output is above."


def try_trainer(model: dict[str, Any], folder: Path) -> None:
    """One process's part in the trial of a model.

    Args:
        model: The model's part of the preflight's command.
        folder: Holds the made-up data, and takes the results.
    """
    rank, machine = int(os.environ.get("RANK", 0)), Machine(**model["machine"])

    def begin(stage: str) -> None:
        if rank == 0:
            (folder / "stage").write_text(stage)

    try:
        device = choose_device(machine)
        checks.check_kernels(device)
        if machine.processes > 1:
            (folder / "stage").write_text("collective")  # Any process may be the first to fail.
            join_processes(device)
            checks.check_collective(device)
        trials = []
        for recipe in map(parse_recipe, model["recipes"]):
            begin(f"training at width {recipe.width}")
            trials.append(trial.measure(recipe, model, folder, device))
    except Exception as error:
        explained = isinstance(error, InputError)
        first_line = str(error).strip().partition("\n")[0]
        text = str(error) if explained else f"{type(error).__name__}: {first_line}"
        write_json(folder / f"error{rank}.json", {"explained": explained, "text": text})
        raise
    if rank == 0:
        (folder / "trials.json").write_text(json.dumps(trials))
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()


if __name__ == "__main__":
    if len(sys.argv) > 2:
        try_trainer(json.loads(sys.argv[1]), Path(sys.argv[2]))
    else:
        try:
            check_node(json.loads(sys.argv[1]))
        except InputError as failure:
            sys.exit(f"Error: The preflight failed, so nothing else was started. {failure}")
