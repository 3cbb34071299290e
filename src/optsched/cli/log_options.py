"""The options that say how to read logs, defined once for every command that reads them."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from optsched.cli.options import count_option
from optsched.errors import InputError

if TYPE_CHECKING:
    from optsched.logs import Log, LogOptions

LOG_HELP = "A table, JSON, console text, a dashboard's store, or a run's folder."


def fraction(text: str) -> float:
    """A number, which may be written 1/8."""
    top, slash, bottom = text.partition("/")
    if slash and not float(bottom):
        raise ValueError(text)
    return float(top) / float(bottom if slash else 1)


def _option(kind: type, text: str, **settings: Any) -> Any:
    return Annotated[list[kind] | None, typer.Option(help=text, **settings)]  # type: ignore[valid-type]


_OPTIONS = {
    "warmup": Annotated[
        list[int] | None, count_option("Updates of linear warm-up that the log does not show.")
    ],
    "lr_file": _option(Path, "Rates that were saved apart from the losses."),
    "step_column": _option(str, "The column that counts steps.", metavar="NAME"),
    "lr_column": _option(str, "The column of learning rates.", metavar="NAME"),
    "loss_column": _option(str, "The column of losses.", metavar="NAME"),
    "run_name": _option(str, "The run to take from a log that holds several.", metavar="NAME"),
    "updates_per_step": _option(
        float,
        "Updates in one of the log's steps: 390 for epochs of 390, or 1/8 for micro-batches.",
        parser=fraction,
        metavar="N",
    ),
    "schedule": _option(
        str, "A schedule that was not logged: constant, cosine, linear or wsd.", metavar="FAMILY"
    ),
    "peak_lr": _option(float, "The peak of --schedule, or what a logged multiplier multiplies."),
    "min_lr": _option(float, "The rate at which --schedule ends.  [default: 0]"),
    "decay_fraction": _option(float, "The share of the run that the cooldown of wsd takes."),
    "total_steps": Annotated[
        list[int] | None, count_option("Updates that --schedule was planned for.")
    ],
    "pattern": _option(
        str, "Read lines by named groups: step, loss, held_out, lr, epoch.", metavar="REGEX"
    ),
    "reading": _option(Path, "A reading that `inspect --save-reading` wrote.", metavar="FILE"),
}


@dataclass(frozen=True)
class LogFlags:
    """The values of each log option that was given: one for all logs, or one for each in turn."""

    given: dict[str, list[Any]]

    @property
    def files(self) -> list[Path]:
        """The files that the options name, which no output may overwrite."""
        return self.given.get("lr_file", []) + self.given.get("reading", [])

    def for_each(self, count: int) -> list["LogOptions"]:
        """The options for each of `count` logs."""
        from optsched.logs import LogOptions

        for name, values in self.given.items():
            if len(values) not in (1, count) and len(set(values)) > 1:
                each = f", or once for each of the {count} logs" if count > 1 else ""
                raise InputError(f"`{name}` is given {len(values)} times; give it once{each}.")
        if len(self.given.get("lr_file", [])) not in (0, count):
            raise InputError(f"Give `lr_file` once for each of the {count} logs, or not at all.")
        return [
            LogOptions(**{name: values[i % len(values)] for name, values in self.given.items()})
            for i in range(count)
        ]

    def read_all(self, paths: list[Path]) -> list["Log"]:
        """Every run in `paths`."""
        from optsched.logs import read_logs

        return read_logs(paths, self.for_each(len(paths)))

    def read_one(self, path: Path) -> "Log":
        """The one run in `path`."""
        from optsched.logs.reader import one_log

        return one_log(path, self.for_each(1)[0])


def with_log_options(command: Callable[..., None]) -> Callable[..., None]:
    """Put the log options in place of a command's parameter `flags`, which receives their values.

    An option that the command defines for itself is left to it.
    """
    own = inspect.signature(command).parameters
    added = [name for name in _OPTIONS if name not in own]

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        given = {name: arguments.pop(name, None) for name in added}
        command(**arguments, flags=LogFlags({name: x for name, x in given.items() if x}))

    keyword = inspect.Parameter.KEYWORD_ONLY
    parameters = [p.replace(kind=keyword) for name, p in own.items() if name != "flags"]
    parameters += [
        inspect.Parameter(n, keyword, default=None, annotation=_OPTIONS[n]) for n in added
    ]
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper
