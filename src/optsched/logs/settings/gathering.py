"""Gather a run's settings from its log, its store, and the files beside them."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from optsched.errors import InputError
from optsched.files.text import printable, text_pieces
from optsched.logs import dialects
from optsched.logs.dialects import nanogpt
from optsched.logs.formats.files import opened, opening
from optsched.logs.settings import configs, meanings, printed
from optsched.logs.settings.statements import Authority, Settings

_OTHER_RANK = re.compile(r"\[(rank|default)[1-9]|^ *[1-9]\d*: .*\n *0: ", re.M)
_TEXTS = ("*.log", "*.out", "README.md", "files/output.log", "wandb/*/files/output.log")
_MOST_TEXTS = 6


def stated_optimizer(stored: dict[str, Any], text: str) -> str | None:
    """The optimizer that a log states by itself, in its store or in its opening `text`."""
    settings, is_printed = Settings(), any(word in text for word in ("ptim", "opt_", "Adam"))
    if not stored and not is_printed:
        return None
    settings.add(stored, "", Authority.LOG)
    if is_printed:
        _add_printed(settings, text.split("\n"), "")
    return str(found.value) if (found := meanings.optimizer(settings)) else None


def gather(
    log: Path, stored: dict[str, Any], *, is_text: bool, homes: Sequence[Path], opening_only: bool
) -> tuple[Settings, list[str]]:
    """A run's settings, and why any config could not be read. It is the only run in `homes`.

    With `opening_only`, what is printed after training starts is taken to be of later runs.
    """
    settings, problems = Settings(), []
    settings.add(stored, _name(log), Authority.LOG)
    # Beside a console log, another may be of another attempt.
    patterns = _TEXTS[2:] if is_text and log.suffix != ".jsonl" else _TEXTS
    texts = [file for home in homes for pattern in patterns for file in sorted(home.glob(pattern))]
    texts = [file for file in texts if file != log and not file.name.startswith("debug")]
    for file in [log] * is_text + texts[:_MOST_TEXTS]:
        with suppress(InputError):
            if start := opening(file):
                lines = printed.before_training(_lines(file)) if opening_only else _lines(file)
                _add_printed(settings, lines, _name(file))
                settings.add(
                    {"several_ranks": bool(_OTHER_RANK.search(start))}, "", Authority.TRAINER
                )
    namesakes = [log.with_suffix(suffix) for suffix in configs.SUFFIXES] if log.is_file() else []
    beside = [file for home in homes for file in configs.configs_in(home)]
    for file in dict.fromkeys(f for f in [*namesakes, *beside] if f.is_file() and f != log):
        try:
            settings.add(configs.read_config(file), _name(file), Authority.CONFIG)
        except InputError as error:
            problems.append(str(error).rstrip("."))
    for home in homes:
        _add_saved(settings, home)
    for dialect in dialects.ALL:
        if hasattr(dialect, "settle"):
            dialect.settle(settings)
    return settings, problems


def _add_printed(settings: Settings, lines: Iterable[str], place: str) -> None:
    messages = printed.messages(lines)
    settings.add(printed.statements(messages), place, Authority.LOG)
    text = "\n".join(map(str.strip, messages))
    for config in nanogpt.CONFIG.finditer(text):
        settings.add(re.findall(r"(?m)^(\w+) *= *([^#\n]*)", config[1]), place, Authority.LOG)
    for dialect in dialects.ALL:
        for sentence in getattr(dialect, "SENTENCES", ()):
            for found in re.finditer(sentence, text):
                said = {key: value for key, value in found.groupdict().items() if value}
                key = said.pop("key", "")  # A sentence may name its own setting.
                said = {key + name.replace("value", ""): value for name, value in said.items()}
                settings.add(said, place, Authority.TRAINER)


def _add_saved(settings: Settings, home: Path) -> None:
    """What was saved with the model."""
    for file in sorted([*home.glob("*tfevents*"), *home.glob("runs/*/*tfevents*")])[-1:]:
        settings.add(configs.event_texts(file), "its TensorBoard events", Authority.CONFIG)
    if count := configs.saved_parameters(home):
        settings.add({"parameters": count}, "the header of its safetensors", Authority.CONFIG)


def _lines(file: Path) -> Iterator[str]:
    with opened(file) as (_, stream):
        rest = ""
        for piece in text_pieces(stream):
            *lines, rest = (rest[-len(piece) :] + piece).split("\n")
            yield from lines


def _name(file: Path) -> str:
    return printable(file.name) if file.is_file() else "its store"
