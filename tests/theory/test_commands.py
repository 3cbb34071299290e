import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import optsched
from optsched.cli import progress
from optsched.cli.main import main
from optsched.files.phrases import describe_excess

MODEL = "--a 3.5 --b 2 --features 1000 --noise 0.5 --batch 5"


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def command(line):
        monkeypatch.setattr(sys, "argv", ["optsched", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        return stop.value.code or 0, out, err

    return command


@pytest.mark.parametrize(
    ("options", "header"),
    [
        ("--steps 316", "step,lr"),
        ("--steps 1", "step,lr"),
        ("--steps 50 --optimize lr,batch --samples 999", "step,lr,batch"),
        ("--steps 50 --optimize lr,momentum", "step,lr,beta"),
        ("--steps 50 --optimize lr,average --warmup 5", "step,lr,average_weight"),
        ("--steps 50 --optimize lr,momentum,direct", "step,lr,beta,direct_lr"),
        ("--steps 1e9", "step,lr,length"),
    ],
)
def test_evaluate_reproduces_solve(run, options, header):
    code, out, _ = run(f"solve {MODEL} {options} --out new/s.csv --plot s.png --json")
    solved = json.loads(out)
    assert code == 0 and solved["converged"] and solved["phase"] == "easy"
    assert all(rival["behind"] > -1e-9 for rival in solved["baselines"].values())
    assert Path("new/s.csv").read_text().splitlines()[0] == header
    assert Path("s.png").read_bytes().startswith(b"\x89PNG")
    scored = json.loads(run(f"evaluate new/s.csv {MODEL} --json")[1])
    assert scored["excess_loss"] == pytest.approx(solved["excess_loss"], rel=1e-12)


def test_summaries_say_what_matters(run):
    out = run(f"solve {MODEL} --steps 316")[1]
    assert all(word in out for word in ("easy", "3.236297e-03", "103.4% behind", "cosine", "WSD"))
    assert "boundary" in run("solve --a 2 --b 2 --features 1 --noise 0 --steps 3000")[1]
    assert "steps        316\n" in run(f"fewest-steps {MODEL} --target-loss 3.2363e-3")[1]
    best = json.loads(run("allocate --a 2 --b 1.5 --compute 1e5 --json")[1])
    assert 0.95e5 < 5 * best["features"] * best["steps"] <= 1e5


def test_rivals_get_the_same_budget_and_lose(run):
    line = "solve --a 3 --b 2.2 --steps 80 --optimize lr,batch --samples 125"
    for rival in json.loads(run(f"{line} --json")[1])["baselines"].values():
        assert rival["samples"] == 125 and rival["behind"] > 0
    assert "the same 125 samples" in run(line)[1]


@pytest.mark.filterwarnings("default")
def test_exhausted_features_are_a_warning_and_large_ratios_are_factors(run):
    code, out, err = run("solve --a 1.4 --b 1.8 --steps 1e8")
    assert code == 0 and "Warning: The features are exhausted" in err and "--features inf" in err
    assert "exhausts the features" in out
    assert describe_excess(29849.015, "behind") == "30,000 times"
    assert " times the loss" in run("solve --a 7 --b 1.7 --noise 0 --batch 500 --steps 300")[1]


def test_version_and_whole_summaries(run):
    assert run("--version")[:2] == (0, f"optsched {optsched.__version__}\n")
    assert "..." not in run("--help")[1].partition("Commands:")[2]


def test_long_work_gets_a_word_and_short_work_none(capsys, monkeypatch):
    with progress.still_working("solving"):
        pass
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "_FIRST_AFTER", 0.01)
    with progress.still_working("solving"):
        while not (said := capsys.readouterr().err):
            time.sleep(0.01)
    assert said.startswith("Still solving")


def test_ctrl_c_in_a_solve_is_one_line(tmp_path):
    script = "from optsched.cli import main, progress; progress._FIRST_AFTER = 0.1; main.main()"
    line = "solve --a 1.3 --b 2.8 --steps 1e8 --optimize lr,momentum --lr-max 1e4 --out s.csv"
    command = [sys.executable, "-c", script, *line.split()]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        process.stderr.readline()  # It is compiling, or still solving.
        process.send_signal(signal.SIGINT)
        assert process.stderr.read() == "Interrupted.\n"
    assert process.returncode == 130 and list(tmp_path.iterdir()) == []


def test_a_spectrum_file_stands_in_for_the_power_law(run):
    rows = "".join(f"{k**-2.0!r},{k**-3.5!r}\n" for k in range(1, 1001))
    Path("spectrum.csv").write_text("eigenvalue,target_power\n" + rows)
    solved = json.loads(run("solve --spectrum spectrum.csv --steps 316 --json")[1])
    assert solved["excess_loss"] == pytest.approx(3.236297e-3, rel=1e-6)


def test_constraints_are_options(run):
    Path("taken.csv").write_text("step,lr\n0,0.05\n1,0.07\n")
    Path("caps.csv").write_text("step,lr\n" + "".join(f"{t},{0.5 / (1 + t)}\n" for t in range(9)))
    asked = "--prefix taken.csv --lr-max caps.csv --start caps.csv --objective 4,9:3"
    solved = json.loads(run(f"solve {MODEL} --steps 9 {asked} --out s.csv --json")[1])
    assert Path("s.csv").read_text().startswith("step,lr\n0,0.05\n1,0.07\n2,0.16666")
    assert solved["objective"] > 4 * solved["excess_loss"] and solved["baselines"] == {}
    assert "named twice" in run(f"solve {MODEL} --steps 9 {asked} --out taken.csv")[2]


def test_a_spectrum_file_brings_its_noise_and_can_be_exhausted(run):
    Path("s.csv").write_text("eigenvalue,target_power,noise\n1,1,0.25\n0.1,1,0.25\n0,1,0.25\n")
    for options, floor, exhausted in [
        ("--steps 99", 0.0625, True),
        ("--steps 3 --noise 0", 0, False),
    ]:
        _, out, err = run(f"solve --spectrum s.csv {options} --json")
        solved = json.loads(out)
        assert (solved["noise_floor"], solved["features_exhausted"]) == (floor, exhausted)
        assert "features=inf" not in err and "--features" not in err
    Path("s.csv").write_text("eigenvalue,target_power,noise\n1,1,0.25\n0.1,1,0.5\n")
    assert "line 3: noise must be the same" in run("solve --spectrum s.csv --steps 3")[2]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve --a 2 --b 2 --steps 5 --objective 3:x", "--objective"),
        ("solve --a 2 --b 2 --steps 5 --objective 6", "at most 5"),
        ("solve --a 2 --b 2 --steps 5 --lr-max high", "--lr-max"),
        ("solve --a nan --b 2 --steps 5", "--a"),
        ("solve --a 2 --b 1 --steps 5", "--b"),
        ("solve --a 2 --steps 5", "--b"),
        ("solve --a 2 --b 2", "--steps"),
        ("solve --a 2 --b 2 --steps 0", "--steps"),
        ("solve --a 2 --b 2 --steps 2.5", "--steps"),
        ("solve --a 2 --b 2 --steps many", "--steps"),
        ("solve --a 2 --b 2 --steps 1e10", "1,000,000,000"),
        ("solve --a 2 --b 2 --steps 5 --features 0", "--features"),
        ("solve --a 2 --b 2 --steps 5 --total-features 3", "--total-features"),
        ("solve --a 2 --b 2 --steps 5 --noise -1", "--noise"),
        ("solve --a 2 --b 2 --steps 5 --batch inf", "--batch"),
        ("solve --a 2 --b 2 --steps 5 --lr-max 0", "--lr-max"),
        ("solve --a 2 --b 2 --steps 5 --optimize lr,batch --samples 4", "--samples"),
        ("solve --a 2 --b 2 --steps 5 --out .", "folder"),
        ("solve --a 2 --b 2 --steps 5 --plot p.doc", "p.doc"),
        ("solve --a 2 --spectrum s.csv --steps 5", "--spectrum"),
        ("solve --spectrum missing.csv --steps 5", "missing.csv"),
        ("evaluate s.csv --a 2 --b 2", "diverges at step 1"),
        ("allocate --a 2 --b 2 --compute 1", "--compute"),
        ("allocate --a 2 --b 2 --compute 1e18", "--compute"),
    ],
)
def test_bad_input_gets_one_sentence(run, line, cause):
    Path("s.csv").write_text("step,lr\n0,0.1\n1,1e9\n2,0.1\n")
    code, out, err = run(line)
    (sentence,) = (line for line in err.splitlines() if not line.startswith("Compiling"))
    assert (code, out) == (2, "") and cause in sentence


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_while_writing_leaves_nothing(tmp_path, stop):
    command = [Path(sys.executable).with_name("optsched"), "solve", *MODEL.split()]
    with subprocess.Popen([*command, "--steps=1e6", "--out=s.csv"], cwd=tmp_path) as process:
        while not any(tmp_path.iterdir()) and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(stop)
    assert process.returncode == 128 + stop
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("from optsched import *", "torch casadi matplotlib pandas"),
        ("import optsched.cli.main", "numpy numba"),
    ],
)
def test_imports_stay_light(code, absent):
    script = f"{code}\nimport sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not set(loaded) & set(absent.split())
