"""The three commands, on the example logs."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from optsched.schedules import read_schedule

EXAMPLES = Path(__file__).parents[2] / "examples"
SHORT = sorted(EXAMPLES.glob("short_*.csv"))
LONG = EXAMPLES / "long_cosine.csv"
# None in sys.modules makes an import fail, as it would on the plain install.
PLAIN = "import sys; sys.modules.update(dict.fromkeys(['matplotlib', 'pandas', 'torch']));"


def optsched(folder, *arguments, plain=True, status=0):
    code = PLAIN * plain + "from optsched.cli.main import main; main()"
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
    return done


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("my runs")
    assert "Phase: " in optsched(folder, "fit", *SHORT, "--out", "fit.json").stdout
    return folder


def test_predict_writes_a_row_for_each_row(folder):
    done = optsched(folder, "predict", "fit.json", LONG, "--out", "curve.csv")
    assert "extrapolates to 4.0 times" in done.stderr
    truth, curve = (
        np.genfromtxt(p, delimiter=",", names=True) for p in (LONG, folder / "curve.csv")
    )
    assert curve.dtype.names == ("step", "lr", "loss")
    assert (curve["step"] == truth["step"]).all()
    assert curve["loss"][-1] == pytest.approx(truth["loss"][-1], abs=0.003)


def test_a_recommendation_is_forecast_alike_from_its_file(folder):
    done = optsched(folder, "recommend", "fit.json", "--steps", 8000, "--out", "s.csv", "--json")
    plan = json.loads(done.stdout)
    assert read_schedule(folder / "s.csv").steps == 8000
    assert set(plan["alternatives"]) == {"cosine", "linear", "wsd"}
    done = optsched(
        folder, "predict", "fit.json", "s.csv", "--out", "c.csv", "--intervals", "--json"
    )
    assert json.loads(done.stdout)["final_loss"] == pytest.approx(plan["final_loss"], rel=2e-4)
    curve = np.genfromtxt(folder / "c.csv", delimiter=",", names=True)
    assert len(curve) == 8000 and (curve["low"] < curve["high"]).all()


@pytest.mark.parametrize(
    "command",
    [["fit", SHORT[0]], ["predict", "fit.json", LONG], ["recommend", "fit.json", "--steps", 900]],
)
def test_each_command_draws(folder, tmp_path, command):
    optsched(folder, *command, "--out", tmp_path / "o", "--plot", tmp_path / "p.png", plain=False)
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (["fit", "absent.csv", "--out", "f.json"], "Cannot read absent.csv"),
        (["fit", LONG, "--out", "f.json", "--loss-column", "x"], "'x' for --loss-column"),
        (["predict", "fit.json", LONG, "--out", "fit"], "--out would overwrite fit.json"),
        (["recommend", "fit.json", "--steps", 9, "--warmup", 9, "--out", "s"], "--warmup must"),
    ],
)
def test_bad_input_gets_one_sentence(folder, command, message):
    assert message in optsched(folder, *command, status=2).stderr


def test_the_examples_come_from_their_script(tmp_path):
    script = runpy.run_path(str(EXAMPLES / "make_logs.py"))
    for name in list(script["RUNS"])[1:]:
        del script["RUNS"][name]
    script["main"](tmp_path)
    made, kept = (
        np.genfromtxt(f / "short_cosine.csv", delimiter=",") for f in (tmp_path, EXAMPLES)
    )
    np.testing.assert_allclose(made, kept, atol=2e-5)
