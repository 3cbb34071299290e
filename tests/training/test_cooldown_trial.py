"""The figure of forecast cooldowns, from its trunks to its table, on made-up data."""

from dataclasses import replace

import pytest

from optsched.studies.cooldown_runs import measure_checkpoints, train_cooldowns
from optsched.studies.cooldown_trial import SHAPES, Trial, parse_trial
from optsched.studies.cooldowns import outcomes, plan_cooldowns
from optsched.training.runs.checkpoint import load_checkpoint
from optsched.training.trainers.plain import PlainNetwork
from optsched.training.trainers.recipe import Machine

MACHINE = Machine(microbatch=6, checkpoint_every=1000, stack=8)


def test_a_plain_network_steps_as_its_trainer_does(model, tmp_path):
    from optsched import schedules
    from optsched.measure.losses import cross_entropy

    model.train(schedules.constant(12, model.rate), tmp_path, keep=[10, 12])
    history = load_checkpoint(tmp_path / "step12.npz")[0]
    plain = PlainNetwork(model.recipe, 12, model.data, MACHINE)
    plain.load(load_checkpoint(tmp_path / "step10.npz")[1], model.rate)
    assert plain.score(10, 12, 1) == pytest.approx(history.loss[10], rel=1e-5)
    ((inputs, targets),) = plain.batches(10, 11)
    cross_entropy(plain.network(inputs), targets).backward()
    plain.optimizer.step()
    assert plain.score(11, 12, 1) == pytest.approx(history.loss[11], rel=1e-3)


def test_a_trial_runs_resumes_and_outlives_a_diverged_trunk(resnet, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    recipe, where = replace(resnet.recipe, evaluate_every=1000), str(resnet.data)
    settings = (0, [0.02, 1e4], [[20, 8]], None, 130, 200, 10**4)
    trial = parse_trial(
        Trial("resnet", "laptop", "made", recipe, MACHINE, where, *settings).to_json()
    )

    def run():
        measure_checkpoints(trial, "code", "measured.json")
        plan_cooldowns(trial, "measured.json", "planned.json")
        train_cooldowns(trial, "planned.json", "trained.json")
        kept = [*tmp_path.rglob("*.npz"), *tmp_path.rglob("measurement*")]
        return {path: path.stat().st_mtime_ns for path in kept}

    assert run() == run()
    table = outcomes(trial, "trained.json")
    done = table.dropna(subset="real")
    assert tuple(done["shape"]) == SHAPES and done["real"].nunique() == len(SHAPES)
    assert done["real"].between(done["low"], done["high"]).all()
    assert table["note"].dropna().tolist() == ["The run at the rate 10000 diverged before step 20."]
