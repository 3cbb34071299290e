"""Runs that train as one network, against the same runs trained alone."""

import os
from dataclasses import replace

import numpy as np
import pytest
from miniature import logs

from optsched import InputError, Schedule, schedules
from optsched.training.runs.checkpoint import checkpoints, load_checkpoint
from optsched.training.runs.history import History
from optsched.training.runs.loop import Member, train_together
from optsched.training.trainers.recipe import Machine

# The docs state this: each loss of a member's first 40 steps, relative to the run alone.
TOLERANCE = 1e-4
ONE_STACK = Machine(microbatch=4, checkpoint_every=10, stack=4)


def decays(model, *factors, steps=40):
    return [schedules.linear(steps, factor * model.rate, warmup=3) for factor in factors]


def assert_close(first, second):
    one, other = History.read(first)[0], History.read(second)[0]
    assert one.loss == pytest.approx(other.loss, rel=TOLERANCE)
    assert one.held_out == pytest.approx(other.held_out, rel=TOLERANCE)


@pytest.mark.parametrize(
    ("name", "changes", "columns"),
    [
        ("resnet", {}, {}),
        ("resnet", {"stem_stride": 2, "stream_shift": 1}, {"beta": np.linspace(0.9, 0.3, 40)}),
        ("lm", {}, {}),
        ("lm", {"weight_tying": False, "clip": 0.5}, {}),
        ("lm", {}, {"beta": np.linspace(0.5, 0.1, 40), "batch": np.repeat([3, 9], 20)}),
    ],
)
def test_a_member_equals_the_run_alone(request, tmp_path, name, changes, columns):
    """Alone, the transformer is trained by OLMo's own trainer."""
    model = request.getfixturevalue(name)
    recipe = replace(model.recipe, **changes)
    plans = [Schedule(decay.lr, **columns) for decay in decays(model, 0.2, 0.5, 1)]
    results = model.together(plans, tmp_path, recipe)
    assert len({result["held_out_loss"] for result in results}) == 3
    for index in (0, 2):
        model.train(plans[index], tmp_path / f"alone{index}", recipe)
        assert_close(tmp_path / str(index), tmp_path / f"alone{index}")


def test_a_member_that_diverges_changes_no_bit_of_the_others(model, tmp_path):
    model.together(decays(model, 0.5, 0.7, 1), tmp_path / "calm")
    results = model.together(decays(model, 0.5, 1e9, 1), tmp_path / "wild", keep=[20])
    assert [result["diverged_at"] is None for result in results] == [True, False, True]
    for member in "02":
        assert logs(tmp_path / "wild" / member) == logs(tmp_path / "calm" / member)
    assert History.read(tmp_path / "wild/1")[0].steps == results[1]["diverged_at"] + 1 < 10
    assert [list(checkpoints(tmp_path / "wild" / member)) for member in "012"] == [[20], [], [20]]


def test_an_added_rate_trains_alone(model, tmp_path):
    before = model.together(decays(model, 0.5, 1), tmp_path)
    after = model.together(decays(model, 0.5, 1, 0.7), tmp_path)
    assert after[:2] == before and before[0]["last_attempt"]["stack"] == 2
    assert (after[2]["last_attempt"]["steps"], after[2]["last_attempt"]["stack"]) == (40, 1)


def test_members_branch_from_their_own_constant_runs(model, tmp_path):
    rates = [0.5 * model.rate, model.rate]
    model.together([schedules.constant(30, rate) for rate in rates], tmp_path, keep=[23])
    plans = [schedules.warmup_stable_decay(30, rate, 7) for rate in rates]
    members = [Member(p, tmp_path / f"wsd{i}", [tmp_path / str(i)]) for i, p in enumerate(plans)]
    results = train_together(model.recipe, members, model.data, ONE_STACK)
    model.together(plans, tmp_path / "whole")
    assert [result["last_attempt"]["steps"] for result in results] == [7, 7]
    for member in "01":
        assert logs(tmp_path / f"wsd{member}") == logs(tmp_path / "whole" / member)


@pytest.mark.parametrize("stacked_first", [True, False])
def test_checkpoints_pass_between_a_stack_and_a_run_alone(model, tmp_path, stacked_first):
    short, long = ([schedules.constant(n, f * model.rate) for f in (0.5, 1)] for n in (20, 40))
    if stacked_first:
        model.together(short, tmp_path, keep=[20])
        result = model.train(long[1], tmp_path / "on", relatives=[tmp_path / "1"])
    else:
        model.train(short[1], tmp_path / "1", keep=[20])
        members = [
            Member(long[0], tmp_path / "new"),
            Member(long[1], tmp_path / "on", [tmp_path / "1"]),
        ]
        result = train_together(model.recipe, members, model.data, ONE_STACK)[1]
    model.train(long[1], tmp_path / "whole")
    assert result["last_attempt"]["steps"] == 20
    assert_close(tmp_path / "on", tmp_path / "whole")


class Killed(BaseException):
    pass


@pytest.mark.parametrize(
    ("before", "resumes_at"),
    [("1/step10.npz", 0), ("2/step20.npz", 10), ("2/step25.npz", 20), ("1/result.json", 25)],
)
def test_a_stack_killed_between_two_members_files_ends_bit_identical(
    model, tmp_path, monkeypatch, before, resumes_at
):
    plans, rename = decays(model, 0.5, 1e9, 1, steps=25), os.replace

    def rename_or_die(source, target):
        if str(target).endswith(before):
            raise Killed
        rename(source, target)

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(os, "replace", rename_or_die)
        model.together(plans, tmp_path / "killed", keep=[25])
    resumed = model.together(plans, tmp_path / "killed", keep=[25])
    model.together(plans, tmp_path / "whole", keep=[25])
    assert resumed[2]["last_attempt"]["steps"] == 25 - resumes_at
    for member in "012":
        assert logs(tmp_path / "killed" / member) == logs(tmp_path / "whole" / member)
    np.testing.assert_equal(
        *(load_checkpoint(tmp_path / run / "2/step25.npz")[1] for run in ("killed", "whole"))
    )


def test_runs_that_cannot_share_batches_or_folders_are_refused(resnet, tmp_path):
    with pytest.raises(InputError, match="differ only in their learning rates"):
        resnet.together([schedules.constant(5, 0.1), schedules.constant(6, 0.1)], tmp_path)
    twice = [Member(schedules.constant(5, 0.1), tmp_path)] * 2
    with pytest.raises(InputError, match="a folder of its own"):
        train_together(resnet.recipe, twice, resnet.data, ONE_STACK)
