"""Quirks of the files that trainers and dashboards write, with made-up numbers."""

import json

import pytest

from optsched.errors import InputError
from optsched.logs import inspect_logs

TRAIN = [round(2 + 3 / epoch, 4) for epoch in range(1, 13)]
HELD = [value + 1 for value in TRAIN]
ROWS = list(zip(range(1, 13), TRAIN, HELD, strict=True))


def read(folder, content):
    (folder / "log").write_text(content if isinstance(content, str) else json.dumps(content))
    (run,) = inspect_logs([folder / "log"])
    return run


def lines(template, header=""):
    return header + "".join(template.format(e=e, x=x, v=v) + "\n" for e, x, v in ROWS)


@pytest.mark.parametrize(
    "content",
    [
        {"train": {"loss": TRAIN}, "val": {"loss": HELD}},
        {"train": [{"loss": x} for x in TRAIN], "val": [{"loss": v} for v in HELD]},
        {"loss": {"train": TRAIN, "val": HELD}, "acc": {"train": HELD, "val": TRAIN}},
        {f"epoch_{e}": {"train_loss": x, "val_loss": v} for e, x, v in ROWS},
        lines("{e}/12,{x},{v}", "epoch,loss,val_loss\n"),
        lines('{{"loss": {x}, "eval_loss": {v}, "global_step/max_steps": "{e}/12"}}'),
    ],
    ids=range(6),
)
def test_each_shape_of_a_history(tmp_path, content):
    run = read(tmp_path, content)
    assert run.training.steps.tolist() == run.held_out.steps.tolist() == list(range(1, 13))
    assert (run.training.values.tolist(), run.held_out.values.tolist()) == (TRAIN, HELD)


def test_a_shorter_list_under_another_key_is_spread_aloud(tmp_path):
    run = read(tmp_path, {"train": {"loss": TRAIN}, "val": {"loss": HELD[2::3]}})
    assert run.held_out.steps.tolist() == [3, 6, 9, 12] and "every 3 entries" in run.warnings[0]


def test_a_second_fit_that_counts_epochs_afresh_carries_on(tmp_path):
    rows = "".join(f"{(e - 1) % 7},{x}\n" for e, x, _ in ROWS)
    run = read(tmp_path, "epoch,loss\n" + rows)
    assert run.training.values.tolist() == TRAIN and "carries on" in run.warnings[0]


@pytest.mark.parametrize("rest", ["", " {e}", " {e} my data 0a1b2c3d", " {e} 0a1b2c3d4e5f"])
def test_mlflow_lines_of_each_length(tmp_path, rest):
    (tmp_path / "loss").write_text(lines("17000000000{e:02} {x}" + rest))
    (run,) = inspect_logs([tmp_path / "loss"])
    assert run.training.values.tolist() == TRAIN


def test_llama_factory_counts_a_closing_evaluation_by_its_batches(tmp_path):
    text = lines('{{"current_steps": {e}0, "total_steps": 120, "loss": {x}, "eval_loss": {v}}}')
    run = read(tmp_path, text + '{"current_steps": 13, "total_steps": 13, "eval_loss": 3.1}\n')
    assert run.held_out.steps.tolist() == list(range(10, 121, 10))
    assert "after the run's end" in run.warnings[0]


def test_lightning_logs_a_test_under_the_name_of_validation(tmp_path):
    text = lines("{e},{e}99,{x},{v}", "epoch,step,train_loss,val_loss\n")
    assert not read(tmp_path, text).warnings
    assert "test set" in read(tmp_path, text + "13,1300,,2.9\n").warnings[0]


def test_ultralytics_raises_the_rate_of_half_its_groups(tmp_path):
    header = "epoch,train/loss," + ",".join(f"lr/pg{group}" for group in range(6)) + "\n"
    run = read(tmp_path, lines("{e},{x},0.03,0.01,0.03,0.01,0.07,0.06", header))
    assert [rate.name for rate in run.rates] == ["lr/pg1"] and "`lr_column`" in run.warnings[0]


def test_a_closing_message_is_not_a_record_cut_short(tmp_path):
    run = read(tmp_path, lines('{{"step": {e}, "loss": {x}}}') + "Finished\n")
    assert "not JSON objects" in run.warnings[0]


def test_a_table_of_runs_is_not_a_run(tmp_path):
    with pytest.raises(InputError, match="a table of runs"):
        read(tmp_path, lines("run-{e},finished,{e}00,{x}", "Name,State,_step,loss\n"))
