"""The commands, on the example table."""

import csv
import errno
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from optsched import forecast
from optsched.cli.forecast import app
from optsched.errors import InputError
from optsched.schedules import cosine, read_schedule, write_schedule

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
# None in sys.modules makes an import fail, as it would on the plain install.
PLAIN = "import sys; sys.modules.update(dict.fromkeys(['matplotlib', 'pandas', 'torch']));"
LOG = "sweep/logs/n128_batch16_lr0.4.csv --schedule cosine --peak-lr 0.4 --warmup 20"


@pytest.fixture
def optsched(fit, sweep, tmp_path, monkeypatch):
    shutil.copytree(sweep, tmp_path / "sweep")
    forecast.write_fit(fit, tmp_path / "fit.json")
    monkeypatch.chdir(tmp_path)

    def run(line):
        done = CliRunner().invoke(app, line.split(), catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return done.stdout

    return run


def rows_of(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_fit_shows_progress_apart_from_its_json_on_the_plain_install(sweep, tmp_path):
    code = PLAIN + "from optsched.cli.main import main; main()"
    arguments = ["fit", "--runs", sweep / "runs.csv", "--out", tmp_path / "fit.json", "--json"]
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["diverged"] == ["line 38"]
    assert "Reading runs" in done.stderr and "line 38: the run diverged" in done.stderr


def test_predict_keeps_the_rows_and_writes_each_logs_curve(optsched):
    optsched("predict fit.json --runs sweep/runs.csv --out out.csv --curves curves")
    given, found = rows_of("sweep/runs.csv"), rows_of("out.csv")
    assert [{name: row[name] for name in given[0]} for row in found] == given
    assert list(found[0])[-3:] == ["loss", "low", "high"]
    for row in filter(lambda row: row["log"], found):
        curve, log = rows_of(f"curves/{row['log']}"), rows_of(f"sweep/{row['log']}")
        assert [point["step"] for point in curve] == [point["step"] for point in log]
        assert float(curve[-1]["loss"]) == pytest.approx(float(row["loss"]))


def test_predict_takes_logs_of_rates_alone_and_keeps_text_as_text(optsched, tmp_path):
    (tmp_path / "rates.csv").write_text("step,lr\n0,0\n20,0.4\n500,0.2\n1000,0\n")
    (tmp_path / "t.csv").write_text("log,batch,note\nrates.csv,16,=1+1\n")
    optsched("predict fit.json --runs t.csv --parameters 128 --out out.csv --curves c")
    (row,) = rows_of("out.csv")
    assert row["note"] == "'=1+1"
    assert [point["step"] for point in rows_of("c/rates.csv")] == ["0", "20", "500", "1000"]
    one = optsched("predict fit.json rates.csv --parameters 128 --batch 16 --out o.csv --json")
    assert json.loads(one)["final_loss"] == pytest.approx(float(row["loss"]))


def test_recommend_writes_the_plan_that_predict_then_scores(optsched, tmp_path):
    line = "recommend fit.json --parameters 256 --tokens 32k --out s.csv"
    plan = json.loads(optsched(f"{line} --json --plot plan.png"))
    schedule = read_schedule("s.csv")
    assert (schedule.steps, schedule.lr.max()) == (plan["steps"], plan["peak_lr"])
    again = json.loads(optsched("predict fit.json s.csv --parameters 256 --out c.csv --json"))
    assert again["final_loss"] == pytest.approx(plan["final_loss"])
    assert (tmp_path / "plan.png").stat().st_size > 20_000
    assert "steps saved" in optsched(f"{line} --batch 8")


def test_recommend_continues_a_log(optsched):
    line = f"recommend fit.json --continue {LOG} --parameters 128 --batch 16 --steps 3k"
    assert "afresh" in optsched(f"{line} --out s.csv --plot on.png")
    rates = read_schedule("s.csv").lr
    assert len(rates) == 3000 and np.argmax(rates[:1000]) == 19 and rates[1100] > rates[999]


def test_suggested_runs_are_a_table_of_runs(optsched):
    line = "suggest fit.json --parameters 256 --tokens 32k --count 3"
    assert "doubt left" in optsched(f"{line} --out next.csv")
    assert "Forecast 3 runs" in optsched("predict fit.json --runs next.csv --out out.csv")
    picks = json.loads(optsched(f"{line} --candidates sweep/larger.csv --json"))["runs"]
    assert len({run["line"] for run in picks} & set(range(2, 8))) == 3


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit --out f.json", "Give either"),
        ("fit --runs sweep/runs.csv --out sweep/logs/n32_batch4_lr0.4.csv", "would overwrite"),
        ("fit --runs sweep/runs.csv --out f.json --peak-lr 1", "does not go with `runs`"),
        ("predict fit.json --runs sweep/runs.csv --out o.csv --curves sweep", "would overwrite"),
        ("predict fit.json --runs sweep/runs.csv --out o.csv --batch 4", "leave out `batch`"),
        ("recommend fit.json --parameters 256 --out s.csv", "budget with `tokens`"),
        ("recommend fit.json --tokens 32k --out s.csv", "give `parameters`"),
        ("recommend fit.json --steps 99 --out s.csv --loss-column x", "goes with `continue`"),
        (f"recommend fit.json --continue {LOG} --out s.csv", "as `steps`"),
    ],
)
def test_options_that_do_not_go_together_are_named(optsched, line, message):
    with pytest.raises(InputError, match=message):
        optsched(line)


@pytest.mark.parametrize("candidates", ["", "--candidates sweep/runs.csv"])
def test_no_log_of_a_table_is_overwritten(optsched, tmp_path, candidates):
    log = tmp_path / "sweep" / "logs" / "n32_batch4_lr0.4.csv"
    before = log.read_bytes()
    with pytest.raises(InputError, match="would overwrite"):
        optsched(f"suggest fit.json --parameters 256 --tokens 32k {candidates} --out {log}")
    assert log.read_bytes() == before


def test_predict_keeps_the_users_columns_and_what_their_numbers_mean(optsched, tmp_path):
    (tmp_path / "t.csv").write_text(
        "parameters;batch;steps;peak_lr;warmup;schedule;Loss;high\n"
        "256;4;8.000;0,1;20;cosine;9,9;yes\n"
    )
    optsched("predict fit.json --runs t.csv --out out.csv")
    (row,) = rows_of("out.csv")
    kept = [row[name] for name in ("steps", "peak_lr", "given_loss", "given_high")]
    assert kept == ["8000", "0.1", "9.9", "yes"] and 1 < float(row["loss"]) < float(row["high"])


def test_predict_goes_on_to_the_end_of_a_plan(optsched, tmp_path):
    write_schedule(whole := cosine(2000, 0.4, warmup=20), "plan.csv")
    rows = (f"{step},{whole.lr[step]},1.5\n" for step in range(0, 501, 10))
    (tmp_path / "log.csv").write_text("step,lr,loss\n" + "".join(rows))
    line = "predict fit.json {} --parameters 128 --batch 16 --out o.csv --json"
    alone = json.loads(optsched(line.format("plan.csv")))
    onward = json.loads(optsched(line.format("log.csv --plan plan.csv")))
    assert onward["final_loss"] == pytest.approx(alone["final_loss"])
    assert [row["step"] for row in rows_of("o.csv")][-2:] == ["1990", "2000"]


def test_a_table_of_sizes_and_tokens_is_planned_from_without_a_file(optsched, tmp_path):
    rows = [
        f"{n},{n * k},{name},{1.7 + 400 * n**-0.34 + 400 * (n * k) ** -0.28 + shift}"
        for n in (1e8, 2e8, 4e8)
        for k in (10, 40)
        for name, shift in (("web", 0), ("code", -1))
    ]
    (tmp_path / "t.csv").write_text("\n".join(["parameters,tokens,data,final_loss", *rows]))
    with pytest.raises(InputError, match="give it as `runs`"):
        optsched("fit t.csv --out f.json")
    assert "Backtest" in optsched("fit --runs t.csv --out f.json")
    line = "recommend f.json --compute 1e20 --json --peak-lr 0.002 --set data="
    web, code = (json.loads(optsched(line + name)) for name in ("web", "code"))
    assert 6 * web["parameters"] * web["tokens"] <= 1e20 and web["peak_lr"] == 0.002
    assert web["final_loss"] - code["final_loss"] == pytest.approx(1, abs=0.12)


def test_a_full_disk_leaves_the_old_file_with_its_old_sidecar(optsched, tmp_path, monkeypatch):
    line = f"predict fit.json {LOG} --batch 16 --out o.csv --parameters"
    optsched(f"{line} 128")
    before = {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()}

    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_text", full)
    with pytest.raises(InputError, match="No space left"):
        optsched(f"{line} 64")
    assert {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()} == before
