"""Each failure of the preflight that can be made without a GPU. These tests need no SLURM."""

import fcntl
import os
import subprocess

import pytest
from miniature import merged, shipped_config, tiny_sweeps

from optsched.cluster.preflight import request
from optsched.config.load import load_config
from optsched.training.runs.sweep import Experiment


@pytest.fixture
def preflight(training_python, tmp_path):
    """Run the job as its rule does, in the training environment, and return its last line."""

    def run(model, sweep=(), environment=(), minutes=None, **settings):
        sweeps = merged(tiny_sweeps(), {model: dict(sweep)})
        changes = {"use_cpu": True, "experiments": {"paper": sweeps}, **settings}
        experiment = Experiment(load_config(merged(shipped_config(), changes)), "paper", model)
        *command, task = request.command(training_python, [experiment], [])
        if minutes:
            task = task.replace(f'"minutes": {request.MINUTES - 2}', f'"minutes": {minutes}')
        variables = os.environ | {"CUDA_VISIBLE_DEVICES": ""} | dict(environment)
        done = subprocess.run(
            [*command, task], cwd=tmp_path, env=variables, capture_output=True, text=True
        )
        assert done.returncode != 0, done.stdout
        assert not list(tmp_path.glob("results/preflight/*/*")) + list(tmp_path.glob("data/.pre*"))
        return done.stderr.splitlines()[-1]

    return run


def test_a_collective_that_fails(preflight):
    said = preflight("lm", {"gpus": 2}, {"GLOO_SOCKET_IFNAME": "no-such-device"})
    assert "could not exchange a sum" in said and "experiments.paper.lm.gpus" in said


def test_a_model_that_does_not_fit_in_memory(preflight):
    # No address space holds a kernel of this width.
    said = preflight("resnet", {"widths": [10**7], "stack": 1})
    assert "ran out of memory while training at width 10000000" in said


def test_a_trainer_that_hangs(preflight):
    assert "did not finish in 0.001 minutes" in preflight("resnet", minutes=0.001)


def test_a_folder_that_cannot_be_written(preflight, tmp_path):
    (tmp_path / "results").symlink_to("/not/mounted/on/this/node")
    assert "work on a file system that the compute nodes share" in preflight("resnet")


def test_locks_that_do_not_reach_the_node_and_a_node_without_a_driver(preflight, tmp_path):
    probe = tmp_path / request.LOCK_PROBE
    probe.parent.mkdir()
    probe.write_text("login1")
    assert "A lock that Snakemake holds on login1 is not seen" in preflight("resnet")
    with probe.open() as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        said = preflight("resnet", environment={"PATH": ""}, use_cpu=False)
    assert "has no NVIDIA driver" in said and "cluster.gpu_partition" in said
