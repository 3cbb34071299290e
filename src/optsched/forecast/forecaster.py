"""A fit as users meet it: the questions that it answers, and its file."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from optsched.cautions import Caution, Severity, as_caution
from optsched.errors import InputError, check_type
from optsched.files.results import PathLike, provenance, read_any, write_json
from optsched.files.text import printable
from optsched.forecast.form import Form
from optsched.forecast.plans import continuation, prediction, suggestion
from optsched.forecast.plans import status as watching
from optsched.forecast.plans.recommendation import plan_schedule
from optsched.forecast.results.backtest import LeftOutRun
from optsched.forecast.results.base import Result, warnings_record
from optsched.forecast.results.plan import Plan
from optsched.schedules.schedule import Floats


class Forecaster(Form, Result):
    """A fit of any kind. Its frame has a row for each fitted run.

    A new model form is a subclass. It gives what `Form` asks for, a `KIND` for its file, and
    `content` and `from_content`; `read_fit`, the plans and the commands then work with it.
    """

    KIND: ClassVar[str]
    VERSION: ClassVar[int] = 1

    predict = prediction.predict
    predict_runs = prediction.predict_runs
    final_loss = prediction.final_loss
    continue_run = continuation.continue_run
    suggest = suggestion.suggest
    status = watching.status

    def recommend(
        self,
        steps: int | None = None,
        *,
        warmup: int | None = None,
        lr_max: float | None = None,
        **settings: Any,
    ) -> Plan:
        """The best schedule that warms up linearly and then never rises.

        Args:
            steps: The run's updates, warm-up included.
            warmup: The updates of the warm-up. By default it is the fitted runs', up to a fifth
                of `steps`.
            lr_max: The highest rate. By default it is the highest seen to be stable.
            settings: For a fit to a table, the other arguments of `plan_run`.
        """
        for name, value in settings.items():
            if value is not None:
                self.setting(name, value)  # It refuses what only a table could answer.
        if steps is None:
            raise InputError("Give the run's length with `steps`.")
        return plan_schedule(self, steps, warmup, lr_max)

    def left_out(self) -> tuple[LeftOutRun, ...]:
        """Runs that a fit like this one forecast without having seen them, if there are any."""
        backtest = getattr(self, "backtest", None)
        return backtest.runs if backtest else ()

    def save(self, path: PathLike) -> None:
        """Write the fit to `path`, as JSON. The file needs none of the logs."""
        write_json(path, self.stored())

    def stored(self) -> dict[str, Any]:
        """All that its file holds."""
        content: dict[str, Any] = (
            {"format_version": self.VERSION} | self.content() | warnings_record(self.warnings)
        )
        return provenance(self.KIND, content.pop("parameters"), data=self.SOURCE, **content)

    @abstractmethod
    def content(self) -> dict[str, Any]:
        """The form's own part of its file, with its "parameters"."""

    @classmethod
    @abstractmethod
    def from_content(cls, content: dict[str, Any], warnings: tuple[Caution, ...]) -> Self:
        """The fit whose file has this `content`. Any error is taken for damage to the file."""

    def headline(self) -> str:
        diverged = len(self.runs) - len(self.stable)
        return f"{len(self.stable):,} runs" + f", and {diverged:,} that diverged" * bool(diverged)

    def _frame(self) -> Any:
        shown = (*self.columns, "steps", "peak_lr", "warmup")
        return [
            {"name": run.name}
            | {name: getattr(run.settings, name) for name in shown}
            | {"final_loss": run.final_loss, "mean_error": run.mean_error, "diverged": run.diverged}
            for run in self.runs
        ]


def recommend(
    fit: Forecaster,
    steps: int | None = None,
    *,
    warmup: int | None = None,
    lr_max: float | None = None,
    **settings: Any,
) -> Plan:
    """The best run that `fit` can plan: a `Recommendation`, or for a table a `RunPlan`.

    Args:
        fit: A fit to logs or to a table.
        steps: The run's updates, warm-up included.
        warmup: The updates of the warm-up. By default it is the fitted runs', up to a fifth of
            `steps`.
        lr_max: The highest rate. By default it is the highest seen to be stable.
        settings: For a fit to a table, the other arguments of `plan_run`.

    Examples:
        ```python
        plan = recommend(fit(["examples/short_cosine.csv", "examples/short_wsd.csv"]), 8000)
        plan.save("plan.csv")
        ```
    """
    return fit.recommend(steps, warmup=warmup, lr_max=lr_max, **settings)


def write_fit(fit: Forecaster, path: PathLike) -> None:
    """Write a fit as JSON.

    Args:
        fit: A fit to logs, or to a table of runs.
        path: The file to write.
    """
    check_type("fit", fit, Forecaster).save(path)


def read_fit(path: PathLike) -> Forecaster:
    """Open the fit that this or an earlier release saved.

    Args:
        path: The JSON file. It may hold a fit to logs, or to a table of runs.
    """
    forms = {form.KIND: form for form in Forecaster.__subclasses__()}
    content = read_any(path, {kind: forms[kind].VERSION for kind in sorted(forms)})
    form = forms[content["format"].removeprefix("optsched.")]
    try:
        return form.from_content(content, _stored_warnings(content))
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        problem = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        problem = problem.replace("`", "").rstrip(".")
        raise InputError(f"{path} is a damaged fit file: {problem}.") from error


def stored_array(record: Mapping[str, Any], name: str, *shape: int) -> Floats:
    """The finite numbers called `name` in a fit's file, which must have this `shape`."""
    values = np.array(record[name], dtype=np.float64)
    if (-1 not in shape and values.size != np.prod(shape)) or not np.isfinite(values).all():
        raise ValueError(f"its {name} do not match its runs and parameters")
    return values.reshape(shape)


def _stored_warnings(content: dict[str, Any]) -> tuple[Caution, ...]:
    if "warning_details" not in content:
        return tuple(as_caution(printable(text)) for text in content.get("warnings", ()))
    return tuple(
        Caution(
            printable(each["kind"]),
            printable(each["problem"]),
            printable(each["remedy"]),
            Severity[each["severity"].upper()],
        )
        for each in content["warning_details"]
    )
