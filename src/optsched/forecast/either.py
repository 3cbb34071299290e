"""The calls that take either kind of fit: one to logs, or one to a table of runs."""

from pathlib import Path

from optsched.errors import InputError
from optsched.files.results import PathLike
from optsched.forecast import prediction, result
from optsched.forecast.judges import Judge, LogsJudge, TableJudge
from optsched.forecast.planning.file import KIND, read_table_fit, write_table_fit
from optsched.forecast.planning.prediction import interval, predict_curve
from optsched.forecast.planning.result import TableFit
from optsched.forecast.prediction import Forecast, Loss
from optsched.forecast.result import Fit
from optsched.logs import Log, read_log
from optsched.schedules import Schedule


def read_fit(path: PathLike) -> Fit | TableFit:
    """Open the fit that `write_fit`, of this or an earlier release, wrote.

    Args:
        path: The JSON file. It may hold a fit to logs, or to a table of runs.
    """
    is_table = Path(path).is_file() and _mentions_table_format(Path(path))
    return read_table_fit(path) if is_table else result.read_fit(path)


def write_fit(fit: Fit | TableFit, path: PathLike) -> None:
    """Write a fit as JSON.

    Args:
        fit: A fit to logs, or to a table of runs.
        path: The file to write.
    """
    if isinstance(fit, TableFit):
        write_table_fit(fit, path)
    else:
        result.write_fit(fit, path)


def predict(
    fit: Fit | TableFit,
    run: Log | Schedule | PathLike,
    *,
    warmup: int | None = None,
    parameters: float | None = None,
    batch: float | None = None,
    weight_decay: float | None = None,
) -> Forecast:
    """Forecast a run's curve from its learning rates. Its losses, if any, are only scored against.

    Args:
        fit: A fit to logs or to a table.
        run: A log, a schedule, or the path of either. Under a fit to a table, its batches count.
        warmup: The updates of a linear warm-up that the file at `run` does not show.
        parameters: The model's size, for a fit to a table. It is needed if the table varied it.
        batch: Likewise, the batch.
        weight_decay: Likewise, the weight decay.

    Examples:
        ```python
        forecast = predict(read_fit("fit.json"), "plan.csv", parameters=1e9, batch=2**20)
        print(forecast.final)
        ```
    """
    if isinstance(run, Schedule):
        run = Log(run)
    log = run if isinstance(run, Log) else read_log(run, warmup=warmup)
    judge, schedule = judge_for(fit, log.schedule, parameters, batch, weight_decay)
    if isinstance(judge, TableJudge):
        return predict_curve(judge.fit, log, judge.outline(schedule))
    assert isinstance(fit, Fit)
    return prediction.predict(fit, log)


def final_loss(
    fit: Fit | TableFit,
    schedule: Schedule,
    parameters: float | None = None,
    batch: float | None = None,
    weight_decay: float | None = None,
) -> Loss:
    """The last loss that `predict` would give for `schedule`, quickly and without warnings.

    Args:
        fit: A fit to logs or to a table.
        schedule: The run's rates, and its batches if it has any.
        parameters: The model's size, for a fit to a table. It is needed if the table varied it.
        batch: Likewise, the batch.
        weight_decay: Likewise, the weight decay.
    """
    judge, schedule = judge_for(fit, schedule, parameters, batch, weight_decay)
    belief = judge.belief([schedule])
    return interval(belief.mean[0], belief.deviation[0])


def judge_for(
    fit: Fit | TableFit,
    schedule: Schedule,
    parameters: float | None,
    batch: float | None,
    weight_decay: float | None,
) -> tuple[Judge, Schedule]:
    """The judge of a run with the arguments of `final_loss`, and `schedule` as that takes it."""
    if isinstance(fit, Fit):
        refuse_table_options(parameters=parameters, batch=batch, weight_decay=weight_decay)
        return LogsJudge(fit), schedule
    if (logged := schedule.batch) is not None:
        is_ramp = logged.min() < logged.max()
        if is_ramp and batch is not None:
            raise InputError("The run's own batch column is a ramp, so leave out `batch`.")
        # A steady logged batch may count sequences, so the option outranks it.
        if not is_ramp and (batch is not None or "batch" not in fit.columns):
            schedule = Schedule(schedule.lr, lengths=schedule.lengths)
        else:
            batch = float(logged[-1])
    settings = {"parameters": parameters, "batch": batch, "weight_decay": weight_decay}
    return TableJudge(fit, *(fit.setting(*pair) for pair in settings.items())), schedule


def refuse_table_options(**options: float | None) -> None:
    """Refuse any of these `options` that was given, as a fit to logs cannot honour it."""
    for name, value in options.items():
        if value is not None:
            raise InputError(
                f"A fit to logs speaks for one size, batch and weight decay, so it takes no "
                f"`{name}`; fit a table of runs with `runs`."
            )


def _mentions_table_format(path: Path) -> bool:
    try:
        return f'"optsched.{KIND}"'.encode() in path.read_bytes()
    except OSError:  # The reader of fits to logs says why.
        return False
