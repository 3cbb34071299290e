"""What both trainers promise."""

import math
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from miniature import logs, wait_for

from optsched import InputError, Schedule, schedules
from optsched.training.runs.checkpoint import checkpoints, load_checkpoint
from optsched.training.runs.history import History
from optsched.training.trainers.recipe import Machine


def test_olmos_optimizer_applies_the_schedules_rate_at_every_step(lm, watch_steps):
    rates = np.random.default_rng(0).uniform(0, lm.rate, 25)
    learner = lm.learner(Schedule(rates))
    applied = watch_steps(learner.optimizer, "lr")
    for start, stop in [(0, 1), (1, 12), (12, 25)]:
        assert len(learner.advance(start, stop)[0]) == stop - start
    assert applied == [{rate} for rate in rates]


@pytest.mark.parametrize("moving", [0, 4])
def test_the_first_and_last_rates_reach_the_weights(model, moving):
    learner, moved = model.learner(Schedule(model.rate * np.eye(5)[moving])), []
    for step in range(5):
        before = [weight.clone() for weight in learner.model.parameters()]
        learner.advance(step, step + 1)
        after = learner.model.parameters()
        moved.append(any((a != b).any() for a, b in zip(before, after, strict=True)))
    assert moved == [step == moving for step in range(5)]


def test_a_batch_ramp_is_followed_and_sees_each_example_once(model):
    batches, seen = [2, 2, 3, 4, 4, 60, 90], []
    learner = model.learner(Schedule([model.rate] * 7, batches), machine=Machine(microbatch=100))
    learner.model.register_forward_pre_hook(
        lambda _, args, kwargs: seen.append(len((*args, *kwargs.values())[0])), with_kwargs=True
    )
    learner.advance(0, 7)
    assert seen == batches
    assert len(set(learner.order.indices(0, 7))) == sum(batches)


def test_a_run_learns_and_logs(model, tmp_path):
    schedule = schedules.linear(45, model.rate, warmup=3)
    result = model.train(schedule, tmp_path)
    history, rates = History.read(tmp_path)
    assert all(log.startswith("step,lr,loss\n0,") for log in logs(tmp_path))
    assert rates.tolist() == schedule.lr.tolist()
    assert list(history.held_out) == [0, 10, 20, 30, 40, 45]
    assert result["held_out_loss"] == history.held_out[45] < 0.9 * history.held_out[0]
    assert not checkpoints(tmp_path)


def test_each_revision_keeps_its_arithmetic(model, tmp_path):
    """If this fails on purpose, raise the recipe's `revision`, so that old runs are not reused."""
    pinned = {("resnet", 1): 1.74562, ("lm", 1): 4.18549}[model.recipe.model, model.recipe.revision]
    result = model.train(schedules.linear(12, model.rate), tmp_path)
    assert result["held_out_loss"] == pytest.approx(pinned, rel=1e-4)


def test_seeds_differ(model, tmp_path):
    schedule = schedules.constant(3, model.rate)
    first, second = (
        model.train(schedule, tmp_path / str(seed), replace(model.recipe, seed=seed))
        for seed in (0, 1)
    )
    assert first["held_out_loss"] != second["held_out_loss"]


@pytest.mark.parametrize(
    ("build", "trained"),
    [
        (lambda rate: schedules.warmup_stable_decay(40, rate, 7, warmup=3), 7),
        (lambda rate: schedules.warmup_stable_decay(40, rate, 12, warmup=3), 23),
        (lambda rate: schedules.constant(20, rate, warmup=3), 0),
        (lambda rate: schedules.constant(17, rate, warmup=3), 0),
        (lambda rate: schedules.constant(60, rate, warmup=3), 15),
        (lambda rate: schedules.cosine(40, rate, warmup=3), 40),
    ],
    ids=["branch", "earlier branch", "shorter", "between evaluations", "longer", "unrelated"],
)
def test_sharing_steps_equals_a_separate_run(model, tmp_path, build, trained):
    trunk = tmp_path / "trunk"
    model.train(schedules.constant(45, model.rate, warmup=3), trunk, keep=[17, 33, 45])
    assert list(checkpoints(trunk)) == [17, 33, 45]
    shared = model.train(build(model.rate), tmp_path / "shared", relatives=[trunk])
    model.train(build(model.rate), tmp_path / "alone")
    assert shared["last_attempt"]["steps"] == trained
    assert logs(tmp_path / "shared") == logs(tmp_path / "alone")


def test_a_longer_constant_run_clears_the_tip_that_it_passed(resnet, tmp_path):
    short, long = tmp_path / "short", tmp_path / "long"
    resnet.train(schedules.constant(20, 0.1), short, keep=[13, 20])
    resnet.train(schedules.constant(40, 0.1), long, keep=[13, 31, 40], relatives=[short])
    assert (list(checkpoints(short)), list(checkpoints(long))) == ([13], [31, 40])


def test_divergence_is_a_result_that_branches_inherit(model, tmp_path):
    trunk = model.train(schedules.constant(40, 1e6), tmp_path / "trunk", keep=[30, 40])
    branch = model.train(
        schedules.warmup_stable_decay(40, 1e6, 10), tmp_path / "wsd", relatives=[tmp_path / "trunk"]
    )
    assert trunk["held_out_loss"] is branch["held_out_loss"] is None
    assert 0 < trunk["diverged_at"] == branch["diverged_at"] < 10
    assert branch["last_attempt"]["steps"] == 0


@pytest.mark.parametrize("change", ["schedule", "seed", "data_digest"])
def test_a_checkpoint_from_other_settings_is_refused(resnet, tmp_path, change):
    schedule, recipe = schedules.constant(20, 0.1), resnet.recipe
    resnet.train(schedule, tmp_path, keep=[10])
    (tmp_path / "result.json").unlink()
    if change == "schedule":
        schedule = schedules.constant(20, 0.2)
    elif change == "seed":
        recipe = replace(recipe, seed=1)
    else:
        arrays = dict(np.load(tmp_path / "step10.npz"))
        header = str(arrays["header"]).replace('"data_digest": "', '"data_digest": "0')
        np.savez(tmp_path / "step10.npz", **arrays | {"header": header})
    with pytest.raises(
        InputError, match=rf"step10.npz was trained with other settings \({change}\)"
    ):
        resnet.train(schedule, tmp_path, recipe)
    assert resnet.train(schedule, tmp_path, recipe, replace=True)["last_attempt"]["steps"] == 20
    assert "Discarding step10.npz" in (tmp_path / "events.log").read_text()


def test_a_finished_run_is_returned_only_for_its_own_schedule(resnet, tmp_path):
    first = resnet.train(schedules.constant(5, 0.1), tmp_path)
    assert resnet.train(schedules.constant(5, 0.1), tmp_path) == first
    with pytest.raises(InputError, match="other settings"):
        resnet.train(schedules.constant(4, 0.1), tmp_path)


def test_a_horizon_beyond_the_data_fails_before_training(model, tmp_path):
    numbers = {
        "resnet": "6,000 images, but CIFAR-5M has 800",
        "lm": "48,000 tokens, but C4 has 10,400",
    }
    with pytest.raises(InputError, match=numbers[model.recipe.model]):
        model.train(schedules.constant(1000, 0.01), tmp_path)
    assert not (tmp_path / "train.csv").exists()


def test_a_job_without_its_gpus_says_so(model, tmp_path, monkeypatch):
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    schedule = schedules.constant(2, 0.01)
    with pytest.raises(InputError, match=r"promised 1 GPU.*sees 0.*use_cpu: true"):
        model.train(schedule, tmp_path, machine=Machine(gpus=1))
    result = model.train(schedule, tmp_path, machine=Machine(gpus=1, use_cpu=True))
    assert result["device"].startswith("cpu") and math.isfinite(result["held_out_loss"])


# Runs a job that refuses every network call, and is killed halfway through a checkpoint's bytes.
DIE_WHILE_SAVING = """
import os, runpy, signal, sys, numpy
def offline(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo"):
        os._exit(77)
sys.addaudithook(offline)
save = numpy.savez
def save_half(path, **arrays):
    save(path, **arrays)
    if len(arrays["loss"]) == 20:
        os.truncate(path, os.path.getsize(path) // 2)
        os.kill(os.getpid(), signal.SIGKILL)
numpy.savez = save_half
del sys.argv[0]
runpy.run_path(sys.argv[0], run_name="__main__")
"""


def test_a_killed_run_ends_bit_identical(model, tmp_path):
    steps, killed = 130, tmp_path / "killed"
    schedule = Schedule(schedules.cosine(steps, model.rate).lr, beta=np.linspace(0.5, 0.1, steps))
    command = model.command(schedule, killed)
    died = subprocess.run([sys.executable, "-c", DIE_WHILE_SAVING, *command[1:]])
    assert died.returncode == -signal.SIGKILL
    assert list(checkpoints(killed)) == [10] and any(killed.glob(".partial-*"))

    with subprocess.Popen(command) as job:
        wait_for(lambda: max(checkpoints(killed), default=0) >= 30, pause=0.002)
        job.kill()
    assert not (killed / "result.json").exists()

    resumed = model.train(schedule, killed, keep=[steps])
    model.train(schedule, tmp_path / "whole", keep=[steps])
    assert 0 < resumed["last_attempt"]["steps"] <= steps - 30
    assert "at step 10 of" in (killed / "events.log").read_text()
    assert logs(killed) == logs(tmp_path / "whole")
    states = [load_checkpoint(run / f"step{steps}.npz")[1] for run in (killed, tmp_path / "whole")]
    np.testing.assert_equal(*states)
    assert list(checkpoints(killed)) == [steps] and not any(killed.glob(".partial-*"))
