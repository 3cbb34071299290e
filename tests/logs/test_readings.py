"""A reading can be seen, saved, corrected and passed back; a pattern reads any lines."""

import json
from pathlib import Path

import pytest

from optsched.errors import InputError
from optsched.logs import LogOptions, Reading, inspect_logs, read_log
from optsched.logs.formats import pattern
from optsched.logs.reading import write_reading

pytestmark = pytest.mark.filterwarnings("ignore")

SAMPLES = Path(__file__).with_name("samples")
UNREAD = ("reported", "lfs_pointer_run", "unnamed_numbers.log")
LOGS = [
    x for x in sorted([*SAMPLES.iterdir(), *SAMPLES.glob("reported/*")]) if x.name not in UNREAD
]


def numbers(run):
    curves = [*run.losses.values(), *run.rates]
    return (
        run.step_unit,
        run.schedule,
        [(c.name, c.steps.tolist(), c.values.tolist()) for c in curves],
    )


def written(folder, text):
    (folder / "log").write_text(text)
    return folder / "log"


@pytest.mark.parametrize("log", LOGS, ids=lambda log: log.name)
def test_a_saved_reading_gives_the_same_runs(tmp_path, log):
    runs = inspect_logs([log])
    write_reading([run.reading for run in runs], tmp_path / "reading.json")
    again = inspect_logs([log], LogOptions(reading=tmp_path / "reading.json"))
    assert list(map(numbers, again)) == list(map(numbers, runs))
    assert again[0].reading.basis("step_unit") == "given"


def test_a_corrected_reading_overrules_each_guess(tmp_path):
    log = written(
        tmp_path,
        "step,lr,loss,fehler\n" + "".join(f"{t},1,{9 - t},{8 / (t + 1)}\n" for t in range(8)),
    )
    write_reading([inspect_logs([log])[0].reading], saved := tmp_path / "reading.json")
    corrections = {
        "step_unit": "epochs",
        "updates_per_step": 50,
        "held_out_loss": "fehler",
        "loss": None,
    }
    saved.write_text(json.dumps(json.loads(saved.read_text()) | corrections))
    read = read_log(log, reading=saved)
    assert (read.loss_name, read.training.name) == ("fehler", "loss")
    assert read.steps.tolist() == list(range(50, 401, 50))
    assert read_log(log, reading=saved, updates_per_step=10).steps[-1] == 80


@pytest.mark.parametrize(
    ("restarts", "ends"), [("new run", [6, 6]), ("resume", [6]), ("count on", [12])]
)
def test_what_a_restart_means_can_be_said(tmp_path, restarts, ends):
    log = written(
        tmp_path, "".join(f"step {t} loss {9 - t + n / 7}\n" for n in (0, 1) for t in range(1, 7))
    )
    runs = inspect_logs([log], LogOptions(reading=Reading(restarts=restarts)))
    assert [run.last_step for run in runs] == ends


def test_a_dialect_and_the_repairs_can_be_turned_off():
    log, plain = SAMPLES / "litgpt_metrics.csv", Reading(repairs=False, updates_per_step=1)
    assert inspect_logs([log], LogOptions(reading=plain))[0].losses["val_loss"].steps[0] == 0
    (run,) = inspect_logs([SAMPLES / "megatron.log"], LogOptions(reading=Reading(dialects=[])))
    assert run.reading.basis("step_unit") == "assumed"
    assert inspect_logs([SAMPLES / "megatron.log"])[0].reading.basis("step_unit") == "stated"


def test_one_runs_epoch_length_is_not_saved_for_others(tmp_path):
    (run,) = inspect_logs([SAMPLES / "reported/epoch_step_640.log"])
    write_reading([run.reading], tmp_path / "reading.json")
    saved = json.loads((tmp_path / "reading.json").read_text())
    assert (saved["restarts"], saved["epoch_length"]) == ("each epoch", None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"step_unit": "days"}, "must be one of updates"),
        ({"stpe": "iter"}, "not 'stpe'"),
        ({"updates_per_step": "8"}, "finite number"),
        ({"loss": 3}, "must be a str"),
        ({"loss": "absent"}, "no column 'absent' for `reading`"),
        ({"dialects": ["Mine"]}, "a dialect 'Mine'"),
        ({"format_version": 2}, "upgrade"),
    ],
)
def test_a_bad_reading_is_named(tmp_path, change, message):
    saved = written(
        tmp_path, json.dumps({"format": "optsched.reading", "format_version": 1} | change)
    )
    with pytest.raises(InputError, match=message):
        inspect_logs([SAMPLES / "megatron.log"], LogOptions(reading=saved))


def test_naming_a_loss_keeps_its_evaluations_apart(tmp_path):
    text = "".join(
        f"step {t} loss {9 - t}.5\nvalidate step {t} loss {9 - t}.75\n" for t in range(8)
    )
    (run,) = inspect_logs([written(tmp_path, text)], LogOptions(loss_column="loss"))
    assert run.loss().values[-1] == 2.5


TWO_KINDS = "".join(
    f"\x1b[32mT {t:,} {9 / t} 1e-3\x1b[0m\n" + f"V {10 / t} @{t}\n" * (t % 1000 == 0)
    for t in range(500, 8001, 500)
)


@pytest.mark.parametrize(
    "evaluation", [r"V (?P<held_out>\S+)", r"V (?P<held_out>\S+) @(?P<step2>\d+)"]
)
def test_a_pattern_reads_two_kinds_of_line(tmp_path, evaluation):
    regex = r"^T (?P<step>\S+) (?P<loss>\S+) (?P<lr>\S+)|" + evaluation
    log = read_log(written(tmp_path, TWO_KINDS), pattern=regex)
    assert log.steps.tolist() == list(range(1000, 8001, 1000)) and log.losses[-1] == 10 / 8000
    assert len(log.training.steps) == 16 and log.schedule.lr.max() == 1e-3


@pytest.mark.parametrize(
    ("regex", "message"),
    [
        ("(", "not a regular expression"),
        (r"(\d+)", "needs a group named loss"),
        (r"(?P<los>\d+)", "a group 'los'"),
        (r"Z (?P<loss>\S+)", "finds no loss.*A line of it is"),
        (r"(?P<loss>V)", "line 3: loss is 'V', which is not a number"),
    ],
)
def test_a_bad_pattern_is_named(tmp_path, regex, message):
    with pytest.raises(InputError, match=message):
        read_log(written(tmp_path, TWO_KINDS), pattern=regex)


def test_a_pattern_that_backtracks_for_ever_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(pattern, "MOST_SECONDS", 0.2)
    with pytest.raises(InputError, match="takes too long"):
        read_log(written(tmp_path, "a" * 60 + "\n"), pattern=r"(a+)+ (?P<loss>\d)")
