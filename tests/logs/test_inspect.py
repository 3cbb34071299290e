"""`optsched inspect`, and the options that every command shares for reading logs."""

import json
import warnings
from pathlib import Path

import pytest
from typer.testing import CliRunner

from optsched.cli.main import app
from optsched.cli.repeats import warn_of_repeats
from optsched.errors import InputError

SAMPLES = Path(__file__).with_name("samples")
CHART, RATES = SAMPLES / "wandb_two_runs_loss.csv", SAMPLES / "wandb_two_runs_lr.csv"


def inspect(*arguments):
    with warnings.catch_warnings(action="ignore"):
        done = CliRunner().invoke(app, ["inspect", *map(str, arguments)], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def runs(*arguments):
    return json.loads(inspect(*arguments, "--json"))["runs"]


def test_the_json_of_a_log_with_no_rate():
    (run,) = runs(SAMPLES / "modded_nanogpt.txt")
    expected = {"format": "console text", "step_unit": "updates", "peak_lr": None}
    expected |= {"loss": "train_loss", "first_step": 100, "last_step": 3000}
    assert {key: run[key] for key in expected} == expected
    assert {name: (found["count"], found["last"]) for name, found in run["series"].items()} == {
        "train_loss": (30, 3.5948),
        "val_loss": (6, 3.6248),
    }
    assert "--schedule" in run["warnings"][0] and "only 6 held-out" in run["warnings"][1]


def test_an_open_choice_of_loss_is_shown(tmp_path):
    (tmp_path / "log.csv").write_text("step,actor_loss,critic_loss\n1,2,3\n2,1,2\n")
    (run,) = runs(tmp_path / "log.csv")
    assert run["loss"] is None and "--loss-column" in run["warnings"][-1]


def test_the_table():
    lines = inspect(SAMPLES / "mae_log.txt", "--updates-per-step", 100).splitlines()
    assert lines[2].split() == ["steps", "100", "to", "5,000,", "in", "updates"]
    assert lines[5].split() == ["test_loss", "50", "100", "5,000", "1.1574", "<-", "fitted"]


def test_the_plot(tmp_path):
    inspect(CHART, SAMPLES / "tensorboard_lr.json", "--plot", tmp_path / "logs.png")
    assert (tmp_path / "logs.png").read_bytes().startswith(b"\x89PNG")


def test_an_option_given_for_each_log_goes_to_that_log():
    options = [
        word
        for run in ("run-a", "run-b")
        for word in ("--lr-file", RATES, "--loss-column", f"{run} - loss")
    ]
    found = runs(CHART, CHART, *options)
    assert [(run["loss"], run["peak_lr"]) for run in found] == [
        ("run-a - loss", 1e-3),
        ("run-b - loss", 2e-3),
    ]


@pytest.mark.filterwarnings("ignore")
def test_one_bad_file_does_not_hide_the_others():
    logs = [str(SAMPLES / name) for name in ("lfs_pointer_run", "megatron.log")]
    done = CliRunner().invoke(app, ["inspect", *logs])
    assert "lm loss" in done.stdout and "Git LFS pointer" in str(done.exception)


def test_a_fraction_is_a_number():
    assert runs(SAMPLES / "megatron.log", "--updates-per-step", "1/4")[0]["last_step"] == 750


def test_a_repeated_option_is_never_replaced_in_silence():
    with pytest.raises(InputError, match="`loss_column` is given 2 times"):
        inspect(CHART, "--loss-column", "run-a - loss", "--loss-column", "run-b - loss")
    with pytest.warns(UserWarning, match="--steps is given 2 times"):
        warn_of_repeats(app, ["recommend", "fit.json", "--steps", "5", "--steps=6"])
    with warnings.catch_warnings(action="error"):
        warn_of_repeats(app, ["fit", "a", "b", "--warmup", "1", "--warmup", "2"])
