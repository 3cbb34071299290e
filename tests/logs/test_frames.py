"""A frame reads as the CSV of its columns does."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from optsched.errors import InputError
from optsched.logs import LogOptions, inspect_logs, read_frame, read_log, read_logs
from optsched.logs.report import run_records
from optsched.schedules import Schedule

SAMPLES = Path(__file__).with_name("samples")
RUN = {"step": [0, 10, 20, 30], "lr": [0.1] * 4, "loss": [4.0, 3.0, 2.5, 2.2]}


@pytest.mark.parametrize("file", sorted(SAMPLES.glob("*.csv")), ids=lambda file: file.name)
@pytest.mark.parametrize("nullable", [False, True])
def test_each_table_reads_the_same_from_pandas(file, nullable):
    def seen(log):
        records = run_records(inspect_logs([log]))
        return [[r[key] for key in ("series", "step_unit", "peak_lr", "loss")] for r in records]

    frame = pd.read_csv(file)
    assert seen(frame.convert_dtypes() if nullable else frame) == seen(file)


def test_a_named_index_is_a_column_and_options_apply():
    frame = pd.DataFrame(RUN).rename(columns={"loss": "Fehler"}).set_index("step")
    log = read_frame(frame, LogOptions(loss_column="fehler", updates_per_step=2), name="mine")
    assert (log.name, log.steps.tolist()) == ("mine", [0, 20, 40, 60])


def test_nan_is_a_gap_unless_the_run_ends_in_it():
    diverged = read_log(RUN | {"loss": [4, 3, np.nan, np.nan]})
    assert diverged.steps.tolist() == RUN["step"] and np.isnan(diverged.losses[-1])
    assert read_log(RUN | {"loss": [4, None, 3, None]}).steps.tolist() == [0, 20]


def test_frames_are_numbered():
    logs = read_logs([RUN, RUN | {"loss": [5, 4, 3, 2]}])
    assert [log.name for log in logs] == ["frame 1", "frame 2"]


def test_a_schedules_frame_keeps_its_lengths():
    log = read_log({"step": [0, 5], "lr": [0.2, 0.1], "length": [5, 7]})
    assert log.schedule == Schedule([0.2, 0.1], lengths=[5, 7])


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (RUN | {"loss": [1, 2]}, "differ in length"),
        (RUN | {"lr": 0.1}, "'lr' must be one column"),
        (RUN | {"loss": [4, "oops", 3, 2]}, "'oops', which is not a number"),
        ({}, "no rows"),
        ([1.0, 2.0], "a path, a DataFrame or a mapping"),
    ],
)
def test_a_bad_frame_is_named(frame, message):
    with pytest.raises(InputError, match=message):
        read_log(frame)
