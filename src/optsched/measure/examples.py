"""Features and their targets or labels, from arrays or files, a checked block at a time."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from optsched.errors import InputError
from optsched.files.table import Table
from optsched.files.text import printable
from optsched.measure.arrays import StoredArray, npz_names, open_npy, open_npz, reading
from optsched.measure.csv_blocks import csv_blocks
from optsched.schedules.schedule import Floats

MAX_FEATURES, MAX_OUTPUTS = 8192, 4096
_BLOCK_ROWS = 2048
# Fourth powers of these fit a float.
_LARGEST = 1e14
_NAMES = {kind: re.compile(rf"{kind[:-1]}s?([ _]?\d+)?") for kind in ("targets", "labels")}
_FEATURES = ["features", "X", "x"]
_ROW_NUMBERS = ("", "unnamed: 0")

Array = NDArray[Any] | StoredArray
Block = tuple[NDArray[Any], NDArray[Any]]


class Examples:
    """The arguments of `measure_features`, whose files stay open as long as `files`.

    Attributes:
        count: The number of examples, if it is known before they are read.
        notes: What was read in a way that the user may not expect.
    """

    def __init__(self, features: Any, targets: Any, labels: Any, files: ExitStack) -> None:
        if targets is not None and labels is not None:
            raise InputError("Give `targets` or `labels`, not both.")
        self._files, self._kind = files, "targets" if labels is None else "labels"
        self._classes: dict[Any, int] = {}
        self.notes: list[str] = []
        self.count: int | None = None
        wanted = targets if labels is None else labels
        form = _form(features)
        if form == "csv":
            self._blocks = self._from_csv(Path(features), wanted)
            return
        if form == "npz":
            inputs, outputs = self._from_npz(Path(features), wanted)
        elif wanted is None:
            raise InputError(
                "These are features alone; give their `targets` or their `labels` too."
            )
        else:
            inputs, outputs = self._array(features, "features"), self._array(wanted, self._kind)
        _check_shapes(inputs.shape, outputs.shape, self._kind)
        self.count = len(inputs)
        spans = (slice(row, row + _BLOCK_ROWS) for row in range(0, len(inputs), _BLOCK_ROWS))
        self._blocks = ((inputs[span], outputs[span]) for span in spans)

    def __iter__(self) -> Iterator[tuple[Floats, Floats]]:
        """Labels become one-hot targets, which widen as new classes appear."""
        done = 0
        for inputs, outputs in self._blocks:
            outputs = outputs.reshape(len(outputs), -1)
            if self._kind == "labels" and outputs.shape[1] == 1:
                outputs = self._one_hot(outputs[:, 0], done)
            yield _finite(inputs, "features", done), _finite(outputs, self._kind, done)
            done += len(inputs)
        spellings: dict[str, Any] = {}
        for label in (each for each in self._classes if isinstance(each, str)):
            plain = normalize("NFKC", label).casefold().strip(" .")
            if (other := spellings.setdefault(plain, label)) != label:
                self.notes.append(f"The labels {other!r} and {label!r} count as two classes.")

    def _one_hot(self, labels: NDArray[Any], done: int) -> Floats:
        if labels.dtype.kind == "f" and (_finite(labels[:, None], "labels", done) % 1).any():
            raise InputError("The labels are not whole numbers; for regression, call them targets.")
        columns = [self._classes.setdefault(each, len(self._classes)) for each in labels.tolist()]
        if len(self._classes) > MAX_OUTPUTS:
            raise InputError(f"The labels have more than the limit of {MAX_OUTPUTS:,} classes.")
        return (np.array(columns)[:, None] == np.arange(len(self._classes))).astype(float)

    def _array(self, source: Any, kind: str) -> Array:
        form = _form(source)
        if form == "npy":
            return open_npy(Path(source), self._files)
        if form == "npz":
            names = npz_names(Path(source))
            if kind not in names and len(names) != 1:
                raise InputError(f"{source} has no array named {kind}; it has {_listed(names)}.")
            return open_npz(Path(source), kind if kind in names else names[0], self._files)
        if form == "csv":
            blocks = csv_blocks(Path(source))
            return np.concatenate([self._outputs(t, _data_columns(t)) for t in blocks])
        try:
            return np.asarray(source.detach().cpu() if hasattr(source, "detach") else source)
        except (TypeError, ValueError):
            raise InputError(f"`{kind}` must be an array with a row for each example.") from None

    def _from_npz(self, path: Path, wanted: Any) -> tuple[Array, Array]:
        names = npz_names(path)
        used = [name for name in _FEATURES if name in names][:1]
        if not used:
            raise InputError(f"{path} has no array named features; it has {_listed(names)}.")
        used += self._own_outputs(path, names, wanted, str)
        if len(used) > 2:
            raise InputError(f"{path} has {_listed(used[1:])}; choose one with `{self._kind}`.")
        if unused := [name for name in names if name not in used]:
            self.notes.append(f"These arrays of {path} are not used: {_listed(unused)}.")
        inputs, *outputs = (open_npz(path, name, self._files) for name in used)
        return inputs, outputs[0] if outputs else self._array(wanted, self._kind)

    def _from_csv(self, path: Path, wanted: Any) -> Iterator[Block]:
        blocks = csv_blocks(path)
        first = next(blocks)
        own = self._own_outputs(path, first.names, wanted, str.lower)
        columns = [name for name in _data_columns(first) if name not in own]
        if len(columns) + len(own) < len(first.names):
            self.notes.append(
                f"The unnamed column of {path} is taken for row numbers, and not used."
            )
        apart = None if own else self._array(wanted, self._kind)
        _check_shapes(
            (2, len(columns)),
            (2, *(apart.shape[1:] if apart is not None else [len(own)])),
            self._kind,
        )
        for name in columns:
            if len(first.lines) > 9 and (np.diff(first.numbers(name)) == 1).all():
                self.notes.append(f"The column {name!r} counts the rows, yet is used as a feature.")
        done = 0
        for table in chain([first], blocks):
            inputs = np.column_stack([table.numbers(name) for name in columns])
            done += len(inputs)
            if apart is None:
                yield inputs, self._outputs(table, own)
            elif apart.shape and done <= len(apart):
                yield inputs, apart[done - len(inputs) : done]
        if apart is not None:
            _check_shapes((done, len(columns)), apart.shape, self._kind)

    def _outputs(self, table: Table, names: list[str]) -> NDArray[Any]:
        if self._kind == "targets" or len(names) != 1:
            return np.column_stack([table.numbers(name) for name in names])
        if not (filled := table.filled(names[0])).all():
            raise table.error(int(np.argmin(filled)), "the label is missing")
        try:
            return table.numbers(names[0], gaps=True)
        except InputError:
            return np.array(table.texts(names[0]))

    def _own_outputs(
        self, path: Path, names: list[str], wanted: Any, spelling: Callable[[str], str]
    ) -> list[str]:
        """The file's own arrays or columns that are the outputs: none, if those lie elsewhere."""
        if isinstance(wanted, str):
            asked = [spelling(name.strip()) for name in wanted.split(",")]
            if set(asked) <= set(names):
                return asked
            if not os.path.exists(wanted):
                raise InputError(f"{wanted!r} is no file, and {path} has only {_listed(names)}.")
        if wanted is not None:
            return []
        found = {kind: [*filter(pattern.fullmatch, names)] for kind, pattern in _NAMES.items()}
        kinds = [kind for kind in found if found[kind]]
        if len(kinds) != 1:
            raise InputError(
                f"{path} has {'both targets and' if kinds else 'neither targets nor'} labels, "
                f"among {_listed(names)}; name what to predict with `targets` or `labels`."
            )
        self._kind = kinds[0]
        return found[self._kind]


def _form(source: Any) -> str:
    """A file is known by its content, whatever its name."""
    if not isinstance(source, str | os.PathLike):
        return "array"
    with reading(source), open(source, "rb") as stream:
        start = stream.read(6)
    if start.startswith(b"\x80"):
        raise InputError(f"{source} is a pickle, which is never loaded; save it with numpy.savez.")
    return "npy" if start == b"\x93NUMPY" else "npz" if start.startswith(b"PK\x03") else "csv"


def _data_columns(table: Table) -> list[str]:
    return table.names[1:] if table.names[0] in _ROW_NUMBERS else table.names


def _listed(names: list[str]) -> str:
    shown = names if len(names) <= 6 else [*names[:3], "…", *names[-2:]]
    return printable(", ".join(shown)) or "no arrays of NumPy's"


def _check_shapes(inputs: tuple[int, ...], outputs: tuple[int, ...], kind: str) -> None:
    if len(inputs) != 2 or inputs[0] < 2 or inputs[1] < 1:
        raise InputError(
            f"The features must be examples × features, with two examples or more, not {inputs}."
        )
    if len(outputs) not in (1, 2) or outputs[0] != inputs[0] or 0 in outputs:
        raise InputError(
            f"The {kind} must have a row for each of the {inputs[0]:,} examples, but their shape "
            f"is {outputs}."
        )
    if inputs[1] > MAX_FEATURES or max(outputs[1:], default=1) > MAX_OUTPUTS:
        raise InputError(
            f"The limits are {MAX_FEATURES:,} features and {MAX_OUTPUTS:,} outputs; these have "
            f"{inputs[1]:,} and {max(outputs[1:], default=1):,}."
        )


def _finite(block: NDArray[Any], kind: str, done: int) -> Floats:
    try:
        if block.dtype.kind not in "biufO":
            raise TypeError
        values = block.astype(np.float64, copy=False)
    except (TypeError, ValueError):
        raise InputError(f"The {kind} must be real numbers, not {block.dtype.name}.") from None
    if not max(values.max(), -values.min()) <= _LARGEST:
        row, column = np.argwhere(~(np.abs(values) <= _LARGEST))[0]
        raise InputError(
            f"The {kind} have {values[row, column]:g} in row {done + row:,}, column {column} "
            f"(from 0); each must be a finite number of at most {_LARGEST:g}."
        )
    return values
