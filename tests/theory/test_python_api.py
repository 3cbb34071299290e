"""What a Python user would try."""

import ast
import json
import math
from pathlib import Path

import numpy as np
import pytest

import optsched
from optsched import (
    InputError,
    MeasuredSpectrum,
    Model,
    PowerLaw,
    Schedule,
    allocate_compute,
    best_of_family,
    evaluate,
    loss_curve,
    read_schedule,
    solve,
    write_schedule,
)
from optsched.asymptotics import continuum_loss, matched_batches
from optsched.files.jit import interruptible
from optsched.model import sample_runs

MODEL = Model(PowerLaw(3.5, 2, 1000), noise=0.5, batch=5)


@pytest.mark.parametrize(
    "use",
    [
        lambda schedule: evaluate(schedule, MODEL).excess_loss,
        lambda schedule: loss_curve(schedule, MODEL).excess_loss[-1],
        lambda schedule: sample_runs(schedule, MODEL, runs=3).excess_loss[-1],
        lambda schedule: continuum_loss(schedule, MODEL),
        lambda schedule: matched_batches(schedule, MODEL, 100),
    ],
)
def test_a_list_an_array_or_a_path_is_a_schedule(use, tmp_path):
    rates, path = [0.5, 0.1], tmp_path / "s.csv"
    write_schedule(rates, path)
    for schedule in (rates, tuple(rates), np.array(rates), path, str(path)):
        assert use(schedule) == use(Schedule(rates))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: evaluate(0.5, MODEL), "not float"),
        (lambda: evaluate(None, MODEL), "not NoneType"),
        (lambda: evaluate({"lr": [1]}, MODEL), "not dict"),
        (lambda: evaluate(["fast"], MODEL), "must hold numbers"),
        (lambda: evaluate([[0.5], [0.1, 0.2]], MODEL), "must hold numbers"),
        (lambda: evaluate(np.array([1j]), MODEL), "must hold numbers"),
        (lambda: evaluate("absent.csv", MODEL), "absent.csv"),
        (lambda: evaluate(solve(MODEL, 5), MODEL), r"pass its \.schedule"),
        (lambda: evaluate([0.5], MODEL.spectrum), "`model` must be a Model, not PowerLaw"),
        (lambda: solve(100, MODEL), "`model`"),
        (lambda: solve(MODEL, "100"), "`steps`"),
        (lambda: solve(MODEL, 100, optimize=["lr"]), "`optimize`"),
        (lambda: best_of_family(MODEL, "cosine", 100), "`model`"),
        (lambda: best_of_family(["cosine"], MODEL, 100), "`family`"),
        (lambda: allocate_compute(None, 1e5), "`model`"),
        (lambda: Model((3.5, 2), 0.5, 5), "`spectrum`"),
        (lambda: MeasuredSpectrum("s.csv", [1]), "must be numbers"),
        (lambda: read_schedule(3), "`path`"),
        (lambda: write_schedule([0.5], None), "`path`"),
    ],
)
def test_a_wrong_type_is_an_input_error(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_results_print_in_a_few_lines():
    found = solve(MODEL, 615, optimize="lr,batch", samples=10**5)
    assert f"{found.excess_loss:.6e}" in repr(found) and "615 steps" in repr(found)
    allocation = allocate_compute(Model(PowerLaw(2, 1.5, math.inf), 0.5, 5), 1e4)
    for value in (found, allocation, loss_curve(found.schedule, MODEL)):
        assert len(repr(value)) < 600 and repr(value).count("\n") < 8


def test_a_solution_shows_itself_and_is_saved(tmp_path):
    found = solve(MODEL, 40, optimize="lr,batch")
    assert f"<td>{found.excess_loss:.6e}</td>" in found._repr_html_() and "batch" in str(found)
    frame = found.to_frame()
    assert list(frame) == ["step", "lr", "batch"] and frame["batch"].sum() == 200
    rates, _, losses = found.plot().axes
    assert rates.lines[0].get_ydata().tolist() == found.schedule.lr.tolist()
    assert losses.lines[0].get_ydata()[-1] == pytest.approx(found.excess_loss)
    found.save(tmp_path / "s.csv")
    assert read_schedule(tmp_path / "s.csv") == found.schedule
    saved = json.loads((tmp_path / "s.csv.json").read_text())["parameters"]
    assert (saved["a"], saved["result"]["status"]) == (3.5, found.status)


def test_type_checkers_see_every_export_where_it_really_is():
    tree = ast.parse(Path(optsched.__file__).read_text())
    (guarded,) = (node for node in tree.body if isinstance(node, ast.If))
    seen = {}
    exec(compile(ast.Module(guarded.body, []), "imports", "exec"), {}, seen)
    assert seen == {name: getattr(optsched, name) for name in optsched.__all__}


def test_an_interrupt_inside_a_kernel_stays_an_interrupt():
    with pytest.raises(KeyboardInterrupt), interruptible():
        raise SystemError from KeyboardInterrupt()
    with pytest.raises(SystemError), interruptible():
        raise SystemError
