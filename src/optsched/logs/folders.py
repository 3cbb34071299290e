"""Find the runs in a folder, by the layouts that trainers leave behind."""

import re
from collections.abc import Callable, Sized
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Generic, Protocol, TypeVar

from optsched.errors import InputError
from optsched.logs.formats.files import USUAL_FILES, is_store, subfolders
from optsched.logs.log import ROWS
from optsched.logs.source import NotALogError, TableOfRunsError

# Files that may be anything. Those of the first line that holds a log are a folder's runs.
_OTHER_FILES = (
    "log.txt",
    "*.log.json",
    "history.csv history.json",
    "*.log *.out",
    "*.jsonl *.csv *.tsv *.parquet *.log.gz *.csv.gz *.jsonl.gz",
    "*.txt *.err",
)
_NO_LOG = re.compile(r"debug(-.*)?\.log|requirements.*|merges\.txt|vocab\.txt|\..*")
# Below a run's own log, these hold the same run again.
_PARTS = re.compile(r"wandb|mlruns|tb|tb_?logs?|tensorboard.*|events|summar(y|ies)|logs?|runs")
_NO_RUNS = re.compile(r"checkpoint-\d+|__pycache__|node_modules|site-packages|venv")
_RANK = re.compile(r"(rank[_-]?)(\d+)")
_DEEPEST, _MOST_FOLDERS = 6, 100_000


class _Run(Protocol):
    @property
    def step_unit(self) -> str: ...
    @property
    def rates(self) -> Sized: ...


Found = TypeVar("Found", bound=_Run)


@dataclass
class Search(Generic[Found]):
    """A walk through folders. `read` gives the runs in one log, or raises an `InputError`."""

    read: Callable[[Path], list[Found]]
    most_runs: int
    failures: list[InputError] = field(default_factory=list)
    _seen: set[Path] = field(default_factory=set)

    def runs(self, folder: Path, depth: int = 0) -> list[Found]:
        """Every run in or below `folder`. Why a log could not be read goes in `failures`."""
        if depth > _DEEPEST or (real := folder.resolve()) in self._seen:
            return []  # A link, such as wandb/latest-run.
        self._seen.add(real)
        try:
            files = sorted(file for file in folder.iterdir() if file.is_file())
        except OSError as error:
            self.failures.append(InputError(f"Cannot read {folder}: {error.strerror}."))
            return []
        errors: list[InputError] = []
        usual = next(filter(None, (self.tried([x], errors) for x in _usual(folder, files))), [])
        # A log that is damaged is worth a word, even if another stands in for it.
        errors = [error for error in errors if not usual or not isinstance(error, NotALogError)][:1]
        if (usual and usual[0].step_unit != ROWS) or any(f.suffix == ".wandb" for f in files):
            self.failures += errors
            return usual
        own = usual or self._others(files, errors, is_top=not depth)
        children = [child for child in subfolders(folder) if not _NO_RUNS.fullmatch(child.name)]
        parts = [child for child in children if len(own) == 1 and _PARTS.fullmatch(child.name)]
        below = [run for c in children if c not in parts for run in self.runs(c, depth + 1)]
        if parts and not own[0].rates:
            again = [r for p in parts for r in Search(self.read, self.most_runs).runs(p, depth + 1)]
            own = again if len(again) == 1 and again[0].rates else own
        if len(below) > 1:  # A table with no steps, above several runs, sums them up.
            own = [run for run in own if run.step_unit != ROWS]
        self.failures += [e for e in errors if not (below and isinstance(e, TableOfRunsError))]
        if len(own) + len(below) > self.most_runs or len(self._seen) > _MOST_FOLDERS:
            raise InputError(
                f"{folder} holds too many runs or folders; name the runs that you want."
            )
        return own + below

    def _others(self, files: list[Path], errors: list[InputError], *, is_top: bool) -> list[Found]:
        waiting = [file for file in files if not _NO_LOG.fullmatch(file.name)]
        waiting = [file for file in waiting if file.name not in USUAL_FILES]
        waiting = [file for file in waiting if not _is_of_another_rank(file, files)]
        failed: list[InputError] = []
        for patterns in map(str.split, _OTHER_FILES):
            alike = [file for file in waiting if any(fnmatchcase(file.name, p) for p in patterns)]
            waiting = [file for file in waiting if file not in alike]
            own_errors: list[InputError] = []
            if found := self.tried(alike, own_errors):
                # Beside a run's one log, the rest are its other outputs.
                errors += own_errors if len(found) > 1 or is_top else []
                return found
            failed += own_errors if "*.txt" not in patterns else []
        errors += [] if errors else failed[:1]
        return []

    def tried(self, logs: list[Path], errors: list[InputError]) -> list[Found]:
        found = []
        for log in logs:
            try:
                found += self.read(log)
            except InputError as error:
                errors.append(error)
        return found


def _usual(folder: Path, files: list[Path]) -> list[Path]:
    """The logs that trainers and dashboards name, in order of preference. Each is the same run."""
    named = [folder / name for name in USUAL_FILES if folder / name in files]
    checkpoints = sorted(
        folder.glob("checkpoint-*/trainer_state.json"),
        key=lambda file: -int(re.sub(r"[^0-9]", "", file.parent.name) or 0),
    )
    stores = [file for file in files if file.suffix == ".wandb"] + [folder] * is_store(folder)
    printed = [folder / "files/output.log"] if any(f.suffix == ".wandb" for f in files) else []
    return named + stores + checkpoints[:2] + list(filter(Path.is_file, printed))


def _is_of_another_rank(log: Path, files: list[Path]) -> bool:
    first = _RANK.sub(lambda rank: rank[1] + "0" * len(rank[2]), log.name)
    spellings = {first, _RANK.sub(r"\g<1>0", log.name)} - {log.name}
    return any(log.with_name(name) in files for name in spellings)


def is_alone(log: Path) -> bool:
    """Whether a log's folder is that of its run, and not one that it shares with other runs."""
    if log.name in USUAL_FILES or (log.suffix == ".wandb" and log.stem[4:] in log.parent.name):
        return True
    patterns = " ".join(_OTHER_FILES).split()
    others = (
        file for file in log.parent.iterdir() if file != log and not _NO_LOG.fullmatch(file.name)
    )
    return not any(fnmatchcase(file.name, pattern) for file in others for pattern in patterns)
