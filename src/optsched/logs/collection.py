"""The table that `collect` makes: a row a run, for a person to check and edit."""

import csv
import math
import os
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from optsched.cautions import Caution, Severity
from optsched.files.display import Grid, Report, Shown
from optsched.files.results import PathLike, atomic_path
from optsched.files.text import printable
from optsched.logs.settings.meanings import NOT_STATED, SEQUENCES, TOKENS
from optsched.logs.settings.statements import Finding, shown

_VALUES = (
    *("parameters", "batch", "steps", "weight_decay", "optimizer", "schedule", "peak_lr"),
    *("warmup", "min_lr", "decay_fraction", "final_loss"),
)
# A blank in one of these is worth a reason.
_WANTED = ("parameters", "batch", "steps", "weight_decay", "optimizer", "schedule", "final_loss")
# A table of runs gives these a meaning, or takes them for a misspelling of a column that has one.
_RESERVED = (*_VALUES, "log", "tokens", "unique_tokens", "epochs", "sources", "notes", "run_name")
_LOOKS_RESERVED = re.compile(
    r"^(n|bs|wd|size|iters|path|params)$|(^|_)(lr|steps|loss|warmup|batch)(_|$)"
)
# What names a run or its machine, watches it, or records how it went, is no setting.
_NO_SETTING = re.compile(
    r"(^|[._])(dirs?|path|folder|file|out|output|id|uuid|port|host(name)?|pid|url|time|date|rank|wandb"
    r"|(run|exp|job|experiment)_?name|timestamp|token|key|secret|password|flos|best|loss|runtime|memory"
    r"|global_step|tokens_seen|stateful_callbacks|per_second|eval|log|logging|save)([._]|$)"
    r"|^(name|epoch|step)$"
)
_MOST_OTHERS, _LONGEST_CELL, _MOST_SHOWN = 40, 200, 20


@dataclass(frozen=True)
class CollectedRun:
    """One run's row. `obstacle` says why a fit cannot take it as it is."""

    log: Path
    run_name: str
    values: dict[str, Finding]
    others: dict[str, Finding]
    batch_unit: str
    is_held_out: bool
    notes: list[str]
    obstacle: str | None

    @property
    def name(self) -> str:
        return printable(f"{self.log}:{self.run_name}" if self.run_name else str(self.log))

    def value(self, column: str) -> Finding:
        return self.values.get(column, Finding(None, ""))


@dataclass(frozen=True, repr=False)
class Collection(Shown):
    """The runs that were found, with their settings.

    Attributes:
        runs: A row for each run.
        warnings: The logs that could not be read, and whatever needs a look before a fit.
    """

    runs: tuple[CollectedRun, ...]
    warnings: tuple[Caution, ...]

    @classmethod
    def of(cls, runs: Sequence[CollectedRun], failures: Sequence[str]) -> "Collection":
        """The collection of `runs`, with one unit for the batch. `failures` are unread logs."""
        if any(run.value("batch") and run.batch_unit == TOKENS for run in runs):
            for run in runs:
                if (batch := run.value("batch")) and run.batch_unit == SEQUENCES:
                    reason = f"{batch.source} is {shown(batch.value)} sequences of no stated length"
                    run.values["batch"] = Finding(None, reason)
        unread = [
            Caution(f"unread log {i}" if i < 5 else "unread log", f"A log is left out: {text}")
            for i, text in enumerate(failures)
        ]
        return cls(tuple(runs), (*unread, *_cautions(runs)))

    def columns(
        self, *, usable: bool = False, start: PathLike | None = None
    ) -> dict[str, list[str]]:
        """The table, as the cells of each column. A column that is blank throughout is left out.

        Args:
            usable: Whether to leave out the runs that a fit cannot take as they are.
            start: The folder that logs are named from. The default is to name them as found.
        """
        runs = [run for run in self.runs if not (usable and run.obstacle)]
        others = _differing(runs)
        table = {
            "log": [_relative(run.log, start) for run in runs],
            "run_name": [run.run_name for run in runs],
            **{name: [shown(run.value(name).value) for run in runs] for name in _VALUES},
            **{
                name: [
                    shown(run.others[key].value)[:_LONGEST_CELL] if key in run.others else ""
                    for run in runs
                ]
                for key, name in others.items()
            },
            "sources": [_sources(run, others) for run in runs],
            "notes": list(map(_notes, runs)),
        }
        return {name: cells for name, cells in table.items() if any(cells)}

    def save(self, path: PathLike) -> None:
        """Write the table as CSV, with its logs named from the folder of `path`.

        Args:
            path: The file to write.
        """
        table = self.columns(start=Path(path).resolve().parent)
        rows = [list(table), *zip(*table.values(), strict=True)]
        with (
            atomic_path(path) as temporary,
            temporary.open("w", encoding="utf-8", errors="surrogateescape", newline="") as file,
        ):
            logs = [rows[0][0], *table["log"]]
            csv.writer(file, lineterminator="\n").writerows(
                [log, *map(_as_text, row[1:])] for log, row in zip(logs, rows, strict=True)
            )

    def headline(self) -> str:
        """The number of runs."""
        return f"{len(self.runs):,} run{'s' * (len(self.runs) != 1)}"

    def report(self) -> Report:
        """The first rows, and where each column comes from."""
        table = {n: c for n, c in self.columns().items() if n not in ("sources", "notes")}
        brief = [
            [cell if n == "log" else _brief(cell) for cell in cells[:_MOST_SHOWN]]
            for n, cells in list(table.items())[:16]
        ]
        more = len(self.runs) - _MOST_SHOWN
        origins = []
        for name in _VALUES:
            found = [run.value(name) for run in self.runs]
            sources = Counter(each.source for each in found if each).most_common(1)
            blanks = Counter(each.source or NOT_STATED for each in found if not each).most_common(1)
            if sources or name in _WANTED:
                filled = sum(map(bool, found))
                origins.append([name, f"{filled:,}", sources[0][0] if sources else blanks[0][0]])
        return [
            Grid(list(table)[: len(brief)], list(zip(*brief, strict=True))),
            *([f"And {more:,} more."] if more > 0 else []),
            Grid(("column", "runs", "mostly from"), origins),
        ]


def _cautions(runs: Sequence[CollectedRun]) -> list[Caution]:
    found = []
    for run in runs:
        if run.obstacle:
            kind = " ".join(run.obstacle.split()[:2])
            found.append(Caution(kind, f"{run.name} {run.obstacle}.", subject=run.name))
        found += [
            Caution(f"note {note[-12:]}", f"{run.name}: {note.rstrip('.')}.", subject=run.name)
            for note in run.notes
        ]
    firsts: dict[tuple, CollectedRun] = {}
    for run in runs:
        values = tuple(run.value(name).value for name in _VALUES)
        if (
            math.isfinite(run.value("final_loss").number)
            and firsts.setdefault(values, run) is not run
        ):
            problem = f"{run.name} has the same settings and final loss as {firsts[values].name}."
            found.append(
                Caution("same run", problem, "If it is one run, keep one row.", subject=run.name)
            )
    for name in ("parameters", "batch", "weight_decay"):
        blank = [run for run in runs if not run.value(name)]
        if blank and (name != "weight_decay" or len(blank) < len(runs)):
            reason = blank[0].value(name).source or NOT_STATED
            problem = f"{name} is blank for {len(blank):,} of {len(runs):,} runs, such as "
            problem += f"{blank[0].name}: {reason}."
            found.append(Caution(f"blank {name}", problem, "Fill it in, in the table."))
    if any("with no other" in run.value("batch").source for run in runs if run.value("batch")):
        problem = "The batch of some runs is taken to be that of one device, as no other is stated."
        found.append(
            Caution("one device", problem, "If they ran on several, correct it in the table.")
        )
    if any(run.value("batch") and run.batch_unit == SEQUENCES for run in runs):
        problem = "batch is in sequences or examples, as no sequence length is stated."
        found.append(Caution("batch unit", problem, severity=Severity.REMARK))
    if (
        len(
            {"non_embedding" in r.value("parameters").source for r in runs if r.value("parameters")}
        )
        > 1
    ):
        problem = "parameters leaves out the embeddings in some runs, and not in others."
        found.append(
            Caution("embeddings", problem, "Count them in one way; see the column sources.")
        )
    if len({run.is_held_out for run in runs if run.value("final_loss")}) > 1:
        problem = "final_loss is a held-out loss in some runs, and a training loss in others."
        found.append(Caution("mixed losses", problem, "Choose one for all with `loss_column`."))
    return found


def _differing(runs: Sequence[CollectedRun]) -> dict[str, str]:
    """The key of each other setting that differs between runs, with the name for its column."""
    values = defaultdict(list)
    for run in runs:
        for key, found in run.others.items():
            values[key].append(found.value)
    keys = [
        key for key, seen in values.items() if len(set(seen)) > 1 and not _NO_SETTING.search(key)
    ]
    columns: dict[str, str] = {}
    seen = set()
    for key in sorted(keys, key=lambda key: (-len(values[key]), len(key)))[: 2 * _MOST_OTHERS]:
        # The log and a config may both state it, at different depths.
        if (same := (key.rpartition(".")[2], tuple(values[key]))) not in seen:
            seen.add(same)
            is_taken = _LOOKS_RESERVED.search(key) or get_close_matches(key, _RESERVED, 1, 0.6)
            columns[key] = f"config.{key}" if is_taken else key
    return dict(sorted(list(columns.items())[:_MOST_OTHERS]))


def _sources(run: CollectedRun, others: dict[str, str]) -> str:
    said = [f"{name}: {run.value(name).source}" for name in _VALUES if run.value(name)]
    places = defaultdict(list)
    for key in filter(run.others.__contains__, others):
        places[run.others[key].source].append(others[key])
    return "; ".join(said + [f"{', '.join(names)}: {place}" for place, names in places.items()])


def _notes(run: CollectedRun) -> str:
    blank = [
        name
        for name in _VALUES
        if not run.value(name) and (name in _WANTED or run.value(name).source)
    ]
    reasons = [f"{name}: {run.value(name).source or NOT_STATED}" for name in blank]
    return "; ".join([*filter(None, [run.obstacle]), *run.notes, *reasons]).replace("`", "")


def _relative(log: Path, start: PathLike | None) -> str:
    """A path that a spreadsheet would take for a formula or a remark gets ./ before it."""
    try:
        path = Path(os.path.relpath(log.resolve(), start) if start else log).as_posix()
    except ValueError:  # It is on another drive.
        path = log.resolve().as_posix()
    return path if path[0].isalnum() or path[0] in "./" else f"./{path}"


def _as_text(cell: str) -> str:
    cell = printable(cell)
    is_formula = cell.lstrip().startswith(("=", "+", "-", "@")) and not re.fullmatch(
        r"-[\d.]+(e[-+]\d+)?", cell
    )
    return f"'{cell}" if is_formula else cell


def _brief(cell: str) -> str:
    is_fraction = re.fullmatch(r"-?\d*\.\d+(e[-+]\d+)?", cell)
    return f"{float(cell):.5g}" if is_fraction else cell[:30]
