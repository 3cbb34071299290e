import subprocess
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn.functional import cross_entropy

from optsched import Schedule, schedules
from optsched.training.runs.history import History
from optsched.training.runs.store import read_result
from optsched.training.trainers.language import OLMo, train_config
from optsched.training.trainers.recipe import Machine


@pytest.mark.parametrize(("tied", "non_embedding"), [(True, 85_056_000), (False, 123_739_776)])
def test_the_papers_model_has_its_125m_only_when_untied(lm, tied, non_embedding):
    shape = {"width": 768, "depth": 12, "head_width": 64, "context": 1024, "vocabulary": 50257}
    recipe = replace(lm.recipe, **shape, weight_tying=tied)
    settings = train_config(recipe, 10, 16, cuda=True)
    settings.model.init_device = "meta"
    model = OLMo(settings.model, init_params=False)
    assert model.num_params() == recipe.parameters
    assert model.num_params(include_embedding=False) == non_embedding
    assert (settings.model.n_heads, settings.autocast_precision) == (12, torch.bfloat16)


def test_olmos_trainer_equals_a_plain_adamw_loop(lm):
    """So no default of OLMo's (dropout, LionW, β, ε, decay, its loss's divisor) has slipped in."""
    schedule = schedules.linear(8, 0.01)
    learner, plain = lm.learner(schedule), lm.learner(schedule).model
    decayed = [w for name, w in plain.named_parameters() if w.dim() == 2 and "blocks" in name]
    others = [w for w in plain.parameters() if not any(w is d for d in decayed)]
    groups = [{"params": decayed, "weight_decay": 0.1}, {"params": others, "weight_decay": 0}]
    optimizer, losses = torch.optim.AdamW(groups), []

    def loss_on(split, indices):
        tokens = torch.from_numpy(learner.tokens.take(split, indices))
        return cross_entropy(plain(tokens).logits[:, :-1].flatten(0, 1), tokens[:, 1:].flatten())

    for step, rate in enumerate(schedule.lr):
        loss = loss_on("train", learner.order.indices(step, step + 1))
        optimizer.zero_grad()
        (loss * 7 / 8).backward()
        for group in optimizer.param_groups:
            group["lr"] = rate
        optimizer.step()
        losses.append(loss.item())
    assert learner.advance(0, 8)[0] == pytest.approx(losses, rel=1e-5)
    assert learner.evaluate()[0] == pytest.approx(
        loss_on("held_out", np.arange(31)).item(), rel=1e-5
    )


def test_a_schedules_beta_sets_adams_momentum(lm, watch_steps):
    learner = lm.learner(Schedule([0.01] * 3, beta=[0.5, 0.25, 1]))
    applied = watch_steps(learner.optimizer, "betas")
    learner.advance(0, 3)
    assert applied == [{(0.5, 0.999)}, {(0.75, 0.999)}, {(0.0, 0.999)}]


def test_two_processes_under_gloo_equal_one_and_diverge_together(lm, tmp_path):
    schedule = Schedule([0.01] * 20 + [1e6] * 10)
    machine = Machine(gpus=2, use_cpu=True, microbatch=2, checkpoint_every=10)
    subprocess.run(lm.command(schedule, tmp_path / "two", machine), check=True, timeout=300)
    alone, together = lm.train(schedule, tmp_path / "one"), read_result(tmp_path / "two")
    one, two = (History.read(tmp_path / name)[0] for name in ("one", "two"))
    assert (alone["processes"], together["processes"]) == (1, 2)
    assert two.loss[:21] == pytest.approx(one.loss[:21], rel=1e-5)
    assert two.held_out == pytest.approx(one.held_out, rel=1e-5)
    assert alone["diverged_at"] == together["diverged_at"] == 21
