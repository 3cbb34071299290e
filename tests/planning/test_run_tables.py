"""Reading a table of runs, as people write them and as they get them wrong."""

import numpy as np
import pytest

from optsched import schedules
from optsched.errors import InputError
from optsched.forecast import fit_runs
from optsched.forecast.counts import parse_count, show_count
from optsched.forecast.runs.checks import check_rows, without_repeats
from optsched.forecast.runs.from_table import finished_run
from optsched.forecast.runs.table import read_rows
from optsched.logs import LogOptions

HEADER = "log,parameters,batch,steps,peak_lr,warmup,schedule,min_lr,decay_fraction,final_loss"
GOOD = ",124M,512k,1000,0.003,100,cosine,,,3.1"


def table(folder, *rows, header=HEADER):
    (folder / "runs.csv").write_text("\n".join([header, *rows]) + "\n")
    return folder / "runs.csv"


def read(path):
    rows = read_rows(path)[1]
    check_rows(rows)
    return [finished_run(row) for row in without_repeats(rows)[0]]


def log(folder, schedule=None, losses=None, name="a.csv", batches=None):
    steps = np.arange(0, 1001, 50)
    columns = {"step": steps, "loss": 3 + 20 / (steps + 10) if losses is None else losses}
    if schedule is not None:
        columns["lr"] = schedule.lr[np.minimum(steps, 999)]
    if batches is not None:
        columns["batch"] = batches
    rows = [",".join(map(str, row)) for row in zip(*columns.values(), strict=True)]
    (folder / name).write_text("\n".join([",".join(columns), *rows]) + "\n")


@pytest.mark.parametrize(
    ("text", "value"),
    [("1e9", 10**9), ("124M", 124 * 10**6), ("20B", 2 * 10**10), ("512k", 512_000), ("1.1b", 11e8)],
)
def test_counts_are_read_as_people_write_them(text, value):
    assert parse_count(text) == value == parse_count(show_count(value))


@pytest.mark.parametrize("text", ["", "M", "nan", "inf", "12Q", "1.2.3M"])
def test_other_text_is_no_count(text):
    with pytest.raises(ValueError):
        parse_count(text)


def test_a_spreadsheets_table_reads_like_a_clean_one(tmp_path):
    clean = read(table(tmp_path, ",1300M,512k,1000,0.003,100,wsd,,0.2,3.1"))[0]
    text = (
        "My sweep\r\nParameters;Batch;Steps;Peak LR;Warmup;Schedule;Decay fraction;Final loss;"
        "Notes\r\n1,3B;512 k;1.000;0,003;100;WSD;20%;3,1;café\r\n"
    )
    (tmp_path / "runs.csv").write_bytes(text.encode("utf-16"))
    saved = read(tmp_path / "runs.csv")[0]
    assert saved.settings == clean.settings and saved.final_loss == 3.1
    assert clean.settings[:2] == (1.3e9, 512_000)


@pytest.mark.parametrize(
    ("cells", "schedule"),
    [
        ("constant,,", schedules.constant(1000, 0.003, warmup=100)),
        ("cosine,0.0003,", schedules.cosine(1000, 0.003, warmup=100, floor=0.1)),
        ("linear,,", schedules.linear(1000, 0.003, warmup=100)),
        ("wsd,,0.2", schedules.warmup_stable_decay(1000, 0.003, 200, warmup=100)),
    ],
)
def test_a_stated_schedule_is_the_family_of_that_name(tmp_path, cells, schedule):
    (run,) = read(table(tmp_path, f",124M,512k,1000,0.003,100,{cells},3.1"))
    rates = np.interp(np.arange(1000), run.knots, run.lr)
    np.testing.assert_allclose(rates, schedule.lr, atol=1e-7)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("gone.csv,124M,512k,,,,,,,", "its log 'gone.csv' does not exist"),
        (",124,512k,1000,0.003,100,cosine,,,3.1", "mixed millions and single parameters"),
        (",124M,256,1000,0.003,100,cosine,,,3.1", "mixed sequences and tokens"),
        (",124M,512k,500M,0.003,100,cosine,,,3.1", "mixed updates and tokens"),
        (",124M,512k,20B,0.003,100,cosine,,,3.1", "steps must be a whole number of updates"),
        (",-5,512k,1000,0.003,100,cosine,,,3.1", "parameters must be above 0"),
        (",,512k,1000,0.003,100,cosine,,,3.1", "parameters is empty"),
        (",big,512k,1000,0.003,100,cosine,,,3.1", "parameters is 'big', which is not a number"),
        (",124M,512k,1000,0,100,cosine,,,3.1", "peak_lr must be above 0"),
        (",124M,512k,1000,nan,100,cosine,,,3.1", "peak_lr must be above 0"),
        (",124M,512k,1000,0.003,0.05,cosine,,,3.1", "warmup must be a whole number"),
        (",124M,512k,1000,0.003,2000,cosine,,,3.1", "the run has only 1,000 steps"),
        (",124M,512k,1000,0.003,100,cosin,,,3.1", "schedule must be one of"),
        (",124M,512k,1000,0.003,100,cosine,0.1,,3.1", "not a share of the peak"),
        (",124M,512k,1000,0.003,100,wsd,,20,3.1", "decay_fraction must be a share"),
        (",124M,512k,,0.003,100,cosine,,,3.1", "so it needs tokens or steps"),
        (",124M,512k,1000,0.003,100,cosine,,,-3", "final_loss must be above 0"),
        (",124M,512k,1000,0.003,100,cosine,,,", "no final_loss, and no log"),
    ],
)
def test_a_bad_row_is_named(tmp_path, row, message):
    with pytest.raises(InputError, match="line 4: ") as raised:
        read(table(tmp_path, GOOD, GOOD.replace("3.1", "3.2"), row))
    assert message in str(raised.value)


@pytest.mark.parametrize(("right", "wrong"), [("parameters", "paramters"), ("warmup", "warm_up")])
def test_a_misspelt_column_is_refused(tmp_path, right, wrong):
    with pytest.raises(InputError, match=f"'{wrong}' in its header, and none named '{right}'"):
        read(table(tmp_path, GOOD, header=HEADER.replace(right, wrong)))


def test_other_columns_are_ignored(tmp_path):
    path = table(tmp_path, GOOD + ",0.9,7,x,2", header=HEADER + ",adam_beta1,seed,name,low")
    assert read(path)[0].final_loss == 3.1


def test_a_repeated_row_counts_once_and_a_shared_log_is_refused(tmp_path):
    kept, notes = without_repeats(read_rows(table(tmp_path, GOOD, GOOD))[1])
    assert len(kept) == 1 and "line 3: the row repeats line 2" in notes[0]
    log(tmp_path)
    with pytest.raises(InputError, match=r"line 3: its log 'a\.csv' is also on line 2"):
        read(table(tmp_path, "a.csv" + GOOD, "a.csv" + GOOD.replace("124M", "350M")))


def test_logged_rates_outrank_stated_ones_and_a_difference_is_told(tmp_path):
    log(tmp_path, schedules.cosine(1000, 0.003, warmup=100))
    assert read(table(tmp_path, "a.csv" + GOOD))[0].cautions == ()
    log(tmp_path, schedules.cosine(1000, 0.006, warmup=100))
    (run,) = read(table(tmp_path, "a.csv" + GOOD))
    assert run.settings.peak_lr == pytest.approx(0.006, rel=0.01)
    assert "line 2: the stated schedule has a rate of 0.003" in run.cautions[0]


def test_a_log_without_rates_takes_the_stated_schedule(tmp_path):
    log(tmp_path)
    (run,) = read(table(tmp_path, "a.csv" + GOOD))
    assert run.settings.peak_lr == 0.003 and run.final_loss == pytest.approx(3 + 20 / 1010)
    (bare,) = read(table(tmp_path, "a.csv,124M,512k,,,,,,,"))
    assert "rate" in bare.assumed and bare.losses.tolist() == [run.final_loss]


def test_a_logged_batch_is_a_ramp(tmp_path):
    log(tmp_path, batches=np.where(np.arange(21) < 10, 256_000, 512_000))
    assert read(table(tmp_path, "a.csv" + GOOD))[0].settings.batch == pytest.approx(384_000, 1e-3)


@pytest.mark.parametrize("ending", [np.nan, 9.0])
def test_a_log_that_blows_up_has_diverged(tmp_path, ending):
    log(tmp_path, losses=np.append(np.linspace(4, 3, 15), [ending] * 6))
    assert read(table(tmp_path, "a.csv" + GOOD))[0].diverged


def test_too_few_and_too_many_runs_are_refused(tmp_path):
    with pytest.raises(InputError, match="at least 3 runs"):
        fit_runs(table(tmp_path, GOOD))
    with pytest.raises(InputError, match="at most 4,000"):
        fit_runs(table(tmp_path, *[GOOD] * 4001))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (
            "num_params,global_batch_size,seq_length,train_iters,lr,lr_warmup_iters,"
            "lr_decay_style,min_lr,val_loss",
            "124M,250,2048,1000,0.003,100,cosine,0.0003,3.1",
        ),
        (
            "n_params,train_batch_size,max_steps,num_train_epochs,learning_rate,warmup_steps,"
            "warmup_ratio,lr_scheduler_type,min_lr_rate,eval_loss",
            "124M,512k,1000,3,0.003,0,0.1,cosine_with_min_lr,0.1,3.1",
        ),
        (
            "parameters,tokens,steps,peak_lr,warmup,schedule,min_lr,final_loss",
            "124M,512M,1000,0.003,100,cosine,0.0003,3.1",
        ),
    ],
)
def test_trainers_own_names_are_read(tmp_path, header, row):
    (ours,) = read(table(tmp_path, ",124M,512k,1000,0.003,100,cosine,0.0003,,3.1"))
    (theirs,) = read(path := table(tmp_path, row, header=header))
    assert theirs.settings[:-1] == pytest.approx(ours.settings[:-1]) and theirs.final_loss == 3.1
    assert not read_rows(path).unused


def test_two_names_for_one_column_are_refused_until_one_is_ignored(tmp_path):
    path = table(tmp_path, "1M,1B,3.1,3.0", header="parameters,tokens,val_loss,train_loss")
    with pytest.raises(InputError, match="either could be 'final_loss'"):
        read_rows(path)
    assert read_rows(path, ignore=["train_loss"]).rows[0].final_loss == 3.1
    with pytest.raises(InputError, match="has no column 'depth', which `factor` names"):
        read_rows(path, factors=["depth"])


@pytest.mark.parametrize("sizes", [(1, 1, 1, 1), (1, 2, 1, 2)])
def test_a_few_texts_are_a_factor_unless_they_only_name_the_size(sizes):
    found = read_rows(
        {"parameters": sizes, "tokens": [9] * 4, "optimizer": ["Adam", "adam", "muon", "muon"]}
        | {"model": [f"gpt{size}" for size in sizes], "name": list("abcd"), "beta": [1, 2, 2, 1]}
    )
    assert found.rows[0].factors == (("optimizer", "adam"),)
    assert list(found.unused) == ["model", "name", "beta"]


@pytest.mark.parametrize(
    ("cells", "late_rate"),
    [("inverse-square-root,", 0.5), ("power,1", 0.25), ("polynomial,2", (600 / 900) ** 2)],
)
def test_power_decays_are_as_trainers_define_them(tmp_path, cells, late_rate):
    header = "steps,peak_lr,warmup,schedule,power,final_loss"
    (run,) = read(table(tmp_path, f"1000,1,100,{cells},3", header=header))
    assert np.interp([99, 400], run.knots, run.lr) == pytest.approx([1, late_rate], rel=1e-3)


def test_a_run_may_end_within_its_warm_up(tmp_path):
    (run,) = read(table(tmp_path, GOOD.replace(",100,", ",1250,")))
    assert run.settings.peak_lr == pytest.approx(0.0024) and "warm-up of 1,250" in run.cautions[0]


def test_the_option_gives_the_warm_up_of_rows_that_state_none(tmp_path):
    rows = read_rows(table(tmp_path, GOOD, GOOD.replace(",100,", ",,"))).rows
    assert [finished_run(row, LogOptions(warmup=20)).warmup for row in rows] == [100, 20]


def test_a_logged_multiplier_takes_the_rows_peak(tmp_path):
    log(tmp_path, schedules.cosine(1000, 1.0, warmup=100))
    (tmp_path / "a.csv").write_text((tmp_path / "a.csv").read_text().replace(",lr", ",lrm"))
    (run,) = read(table(tmp_path, "a.csv,124M,512k,,0.02,,,,,"))
    assert run.settings.peak_lr == pytest.approx(0.02, rel=0.02)
    with pytest.raises(InputError, match="a column peak_lr"):
        read(table(tmp_path, "a.csv,124M,512k,,,,,,,"))
