"""Bring a source to one layout: one run, with a column for each quantity."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from optsched.errors import InputError
from optsched.files.text import printable
from optsched.logs import limits, names
from optsched.logs.inference.progress import with_columns
from optsched.logs.source import Column, Label, Source, TableOfRunsError, merged
from optsched.schedules.schedule import Counts


def single_runs(source: Source) -> list[Source]:
    """A source for each run that `source` tells apart by a label or by its headings."""
    _refuse_summaries(source)
    source = with_columns(source) if source.is_free_text else _with_splits(_widened(source))
    return [run for part in _by_heading(source) for run in _by_label(part)]


def _refuse_summaries(source: Source) -> None:
    """A dashboard's table of runs has a row a run, which would pass for a row a step."""
    label = source.labels.get("name")
    has_states = {"state", "status", "runtime", "created"}.intersection(source.names)
    is_ours = "final_loss" in source.names and {"log", "parameters"}.intersection(source.names)
    if (is_ours and "step" not in source.names) or (
        label and has_states and 2 * len(label.texts) > len(label.codes) > 1
    ):
        raise TableOfRunsError(
            f"{source.path} is a table of runs, with only the last values of each; "
            "export a chart of the loss, or each run's history."
        )


def _rows_by_text(label: Label) -> Iterator[tuple[str, Counts]]:
    order = np.argsort(label.codes.values, kind="stable")
    edges = np.searchsorted(label.codes.values[order], np.arange(len(label.texts) + 1))
    for code, text in enumerate(label.texts):
        yield text, label.codes.rows[order[edges[code] : edges[code + 1]]]


def _within(column: Column, rows: Counts) -> Column:
    if not len(column):
        return column
    index = np.searchsorted(column.rows, rows).clip(max=len(column) - 1)
    return column.where(index[column.rows[index] == rows])


def _widened(source: Source) -> Source:
    """Rows of step, tag and value become a column for each tag."""
    tag = next((name for name in names.TAG_LABELS if name in source.labels), None)
    if tag is None or names.VALUE not in source.names:
        return source
    values, columns = source.column(names.VALUE), dict(source.columns)
    del columns[names.VALUE]
    shown = [name for name in source.names if name not in (tag, names.VALUE)]
    for text, rows in _rows_by_text(source.labels[tag]):
        name = text.strip().lower()
        if name not in shown:
            shown.append(name)
            if names.is_measure(name) or name in source.asked:
                columns[name] = _within(values, rows)
    labels = {name: label for name, label in source.labels.items() if name != tag}
    return replace(source, names=shown, columns=columns, labels=labels)


def _with_splits(source: Source) -> Source:
    """A loss in a row whose mode is "val" becomes a held-out loss."""
    for label in (source.labels[name] for name in names.SPLIT_LABELS if name in source.labels):
        for text, rows in _rows_by_text(label):
            split = names.HELD_OUT.intersection(names.words(text.lower()))
            for name in list(source.columns) if split else []:
                column = source.columns[name]
                if names.is_rate(name) and len(_within(column, rows)) < len(column):
                    # OpenMMLab repeats the rate there, beside a count of evaluated batches.
                    source.columns[name] = column.where(~np.isin(column.rows, rows))
                if not names.is_loss(name) or names.SPLITS.intersection(names.words(name)):
                    continue
                if len(part := _within(column, rows)):
                    known = source.columns.get(renamed := f"{min(split)}/{name}")
                    source.put(renamed, merged([known, part]) if known else part)
                    source.columns[name] = column.where(~np.isin(column.rows, rows))
    return source


def _by_heading(source: Source) -> list[Source]:
    """A Weights & Biases chart has columns such as "run-a - loss" and "run-b - loss"."""
    owner = {name: names.run_and_metric(name)[0] for name in (*source.columns, *source.faults)}
    runs = list(dict.fromkeys(filter(None, owner.values())))
    if len(runs) < 2:
        return [source]
    return [
        replace(
            source,
            run=printable(run),
            columns={n: column for n, column in source.columns.items() if owner[n] in ("", run)},
            faults={n: fault for n, fault in source.faults.items() if owner[n] in ("", run)},
        )
        for run in runs
    ]


def _by_label(source: Source) -> list[Source]:
    """Split by each column that names runs, such as run_id, and then seed."""
    measured = [column for name, column in source.columns.items() if names.is_measure(name)]
    for name in (*names.RUN_LABELS, *names.WEAK_RUN_LABELS):
        if name not in source.labels or len(source.labels[name].texts) < 2 or not measured:
            continue
        label, rest = source.labels[name], {n: x for n, x in source.labels.items() if n != name}
        codes = np.unique(np.concatenate([label.codes.at(column.rows) for column in measured]))
        used = {label.texts[int(code)] for code in codes[np.isfinite(codes)]} - {""}
        too_fine = name in names.WEAK_RUN_LABELS and 3 * len(used) > sum(map(len, measured)) / 2
        if len(used) < 2 or too_fine:
            continue
        if len(used) > limits.MAX_RUNS:
            raise InputError(
                f"{source.path} holds more than the limit of {limits.MAX_RUNS:,} runs, by its "
                f"column {name!r}; export fewer."
            )
        parts = [
            replace(
                source,
                run=f"{source.run} {_run_name(name, text)}".strip(),
                columns={n: _within(column, rows) for n, column in source.columns.items()},
                labels=rest,
            )
            for text, rows in _rows_by_text(label)
            if text in used or not text
        ]
        parts = [part for part in parts if part.measures]
        if (
            name == "run"
            and len(parts) > 1
            and not set.intersection(*(set(p.measures) for p in parts))
        ):
            continue  # Two histories in one JSON document, such as of losses and of rates.
        return [run for part in parts for run in _by_label(part)]
    return [source]


def _run_name(column: str, text: str) -> str:
    is_number = text.replace(".", "").isdigit()
    return printable(f"{column} {text}" if is_number else text)[:100] or "unnamed"
