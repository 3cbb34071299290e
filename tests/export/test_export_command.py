"""`optsched export`, with each kind of fit."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from optsched import InputError, Schedule, forecast, write_schedule
from optsched.cli.export import app
from optsched.schedules import cosine, linear, warmup_stable_decay
from optsched.schedules.plan import open_plan

pytestmark = pytest.mark.filterwarnings("ignore")

RELEASED_FIT = Path(__file__).parents[1] / "forecast" / "fit_version_1.json"


def export(*words):
    done = CliRunner().invoke(app, [*map(str, words)], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout) if "--json" in words else done.stdout


@pytest.fixture(scope="module")
def table_fit(tmp_path_factory):
    """The file of a fit to made-up final losses, on which the weight decay has an effect."""
    folder = tmp_path_factory.mktemp("fit")
    rows = ["parameters,batch,weight_decay,steps,peak_lr,warmup,schedule,final_loss"]
    for run in range(12):
        size, batch = 1e8 * 2 ** (run % 2), 2**17 * 2 ** (run % 3)
        decay, steps, peak = [0.01, 0.1, 0.03, 0.3][run % 4], 1000 * (1 + run // 4), 2e-3
        loss = 2 + 40 / size**0.2 + 300 / (batch * steps) ** 0.3 + 0.01 * math.log(decay / 0.1) ** 2
        rows.append(f"{size},{batch},{decay},{steps},{peak},50,cosine,{loss}")
    (folder / "runs.csv").write_text("\n".join(rows))
    forecast.write_fit(forecast.fit_runs(folder / "runs.csv"), folder / "fit.json")
    return folder / "fit.json"


def test_the_schedule_is_chosen_by_loss_and_its_cost_is_the_difference_of_two_forecasts(tmp_path):
    plan = warmup_stable_decay(2000, 0.16, 200, warmup=50)
    write_schedule(plan, tmp_path / "plan.csv")
    found = export(tmp_path / "plan.csv", "--for", "OLMo", "--fit", RELEASED_FIT, "--json")
    fit, settings = forecast.read_fit(RELEASED_FIT), found["settings"]
    families = {"linear_with_warmup": linear, "cosine_with_warmup": cosine}
    printed = families[settings["scheduler.name"]](
        2000, settings["optimizer.learning_rate"], warmup=50, floor=settings["scheduler.alpha_f"]
    )
    planned, cost = forecast.final_loss(fit, plan).value, found["loss_cost"]
    assert cost == pytest.approx(forecast.final_loss(fit, printed).value - planned, rel=0.02)
    for family in families.values():
        rival = forecast.final_loss(fit, family(2000, 0.16, warmup=50))
        assert found["loss"] <= 1.001 * rival.value


def test_the_loss_quoted_is_that_of_the_decay_and_the_batch_printed(table_fit, tmp_path):
    plan = Schedule(cosine(3000, 2e-3, warmup=50).lr, 300_000)
    write_schedule(plan, tmp_path / "s.csv", {"parameters": 2e8, "weight_decay": 0.1})
    words = tmp_path / "s.csv", "--for", "megatron", "--fit", table_fit, "--sequence-length", 65536
    fit, losses = forecast.read_fit(table_fit), []
    for more, decay, sequences in (((), 0.1, 5), (("--weight-decay", 0, "--batch", 2**17), 0, 2)):
        found = export(*words, *more, "--json")
        flags = found["settings"]
        assert (flags["weight-decay"], flags["global-batch-size"]) == (decay, sequences)
        warmup = np.linspace(flags["lr-warmup-init"], 2e-3, flags["lr-warmup-iters"], False)
        printed = Schedule([*warmup, *cosine(flags["train-iters"] - len(warmup), 2e-3).lr])
        expected = forecast.final_loss(fit, printed, 2e8, sequences * 65536, decay)
        assert found["loss"] == pytest.approx(expected.value, rel=1e-6)
        losses.append(found["loss"])
    assert losses[1] > 1.01 * losses[0]
    assert "Not carried by these settings:\n- The model" in export(*words)


def test_a_continued_plan_is_fitted_and_priced_from_where_it_resumes(table_fit, tmp_path):
    fit, run = (
        forecast.read_fit(table_fit),
        {"parameters": 2e8, "batch": 2**18, "weight_decay": 0.1},
    )
    past = cosine(300, 2e-3, warmup=50)
    whole = Schedule([*past.lr, *warmup_stable_decay(600, 2.5e-3, 400, warmup=30).lr])
    # The run stands 2% above its forecast, and half of that is expected to last.
    loss = forecast.final_loss(fit, whole, **run)
    found = whole, replace(loss, value=1.01 * loss.value), 300, "warm up again", 0.02, 1, (), ()
    (plan := forecast.Continuation(*found, settings=run)).save(tmp_path / "rest.csv")
    words = tmp_path / "rest.csv", "--fit", table_fit, "--json", "--for"
    close, pinned = export(*words, "olmo-core"), export(*words, "megatron", "--checkpoint-lr", 1e-4)
    assert close["start"] == plan.start
    assert close["settings"]["train_module.optim.lr"] == pytest.approx(plan.peak_lr, rel=1e-5)
    assert close["plan_loss"] == pytest.approx(plan.loss.value, rel=1e-9)
    assert np.abs(close["loss_cost"]) < 1e-3 < pinned["loss_cost"]
    assert pinned["settings"]["lr"] == 1e-4 and "peak_lr" in pinned["not_carried"]


def test_a_setting_that_cannot_be_priced_or_applied_is_refused(tmp_path):
    write_schedule(Schedule([0.1, 0.1], batch=[1, 2]), ramp := tmp_path / "ramp.csv")
    with pytest.raises(InputError, match="takes no `weight_decay`"):
        export(ramp, "--for", "olmo", "--fit", RELEASED_FIT, "--weight-decay", 0.1)
    with pytest.raises(InputError, match="is a ramp"):
        export(ramp, "--for", "olmo", "--batch", 4)


def test_shares_of_a_peak_are_never_taken_for_rates(tmp_path):
    write_schedule(cosine(400, 0.16), tmp_path / "real.csv")
    write_schedule(cosine(400, 0.16), shares := tmp_path / "shares.csv", {"relative": True})
    for refused in (lambda: export(shares, "--for", "olmo"), lambda: open_plan(shares)):
        with pytest.raises(InputError, match="shares of a peak"):
            refused()
    words = "--for", "megatron", "--fit", RELEASED_FIT, "--json"
    found = export(shares, *words, "--peak-lr", 1e-3)
    assert found["settings"]["lr"] == 1.6e-4
    assert found["loss"] == pytest.approx(export(tmp_path / "real.csv", *words)["loss"])


def test_a_plan_is_priced_under_its_own_optimizer(tmp_path):
    rows = ["optimizer,parameters,batch,steps,peak_lr,schedule,final_loss"]
    for optimizer, level, lengths in (("adamw", 3.0, range(1, 10)), ("muon", 2.8, range(1, 8))):
        for n in lengths:
            rows.append(f"{optimizer},{1 + n % 2}e8,1e5,{n}000,0.002,cosine,{level + n**-0.5}")
    (tmp_path / "runs.csv").write_text("\n".join(rows))
    forecast.write_fit(fit := forecast.fit_runs(tmp_path / "runs.csv"), tmp_path / "fit.json")
    saved = {"parameters": 1e8, "factors": {"optimizer": "muon"}}
    write_schedule(plan := cosine(4000, 0.002), tmp_path / "s.csv", saved)
    words = tmp_path / "s.csv", "--for", "megatron", "--fit", tmp_path / "fit.json", "--json"
    for more, optimizer in (((), "muon"), (("--set", "optimizer=adamw"), "adamw")):
        found = export(*words, *more)
        expected = forecast.final_loss(fit.given(optimizer=optimizer), plan, 1e8)
        assert found["loss"] == pytest.approx(expected.value, rel=1e-5)
        assert optimizer in found["not_carried"]["optimizer"]
