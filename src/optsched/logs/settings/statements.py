"""What a run's files say of its settings, with the place where each thing is said."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

Value = float | str
_NUMBER = re.compile(
    r"([-+]?(?:\d{1,3}(?:[,_]\d{3})+|\d*\.?\d+|\d+\.)(?:e[-+]?\d+)?) ?([kmb]|million|billion)?",
    re.I,
)
# A key with more values than this is logged as the run goes, and is no setting.
_MOST_VALUES = 5
_FACTORS = {"": 1, "k": 1e3, "m": 1e6, "b": 1e9}
_UNSET = ("", "none", "null", "~", "auto", "???")
# A setting below one of these is of something else than the training of the model.
_ELSEWHERE = re.compile(
    r"(^|[._/])(eval\w*|val|valid\w*|test\w*|generat\w+|infer\w*|teacher|ema|defaults?)[._/]"
)


class Authority(IntEnum):
    """Where two places disagree, the first of these is believed."""

    TRAINER = 0  # What a known trainer reports, or what follows from its conventions.
    LOG = 1
    CONFIG = 2


@dataclass(frozen=True)
class Finding:
    """A `value` and where it comes from; or None, and why."""

    value: Value | None
    source: str

    def __bool__(self) -> bool:
        return self.value is not None

    @property
    def number(self) -> float:
        """The value, or NaN if it is no number."""
        return self.value if isinstance(self.value, float) else math.nan


@dataclass(frozen=True)
class _Statement:
    key: str
    value: Value
    place: str
    authority: Authority


class Settings:
    """Statements by key. A nested key has its parts joined by dots, and is found by its end."""

    def __init__(self) -> None:
        self._by_name: dict[str, list[_Statement]] = defaultdict(list)
        self.unknowable: dict[str, str] = {}
        self._consulted: set[str] = set()

    def add(
        self, found: Mapping[str, Any] | Iterable[tuple[str, Any]], place: str, authority: Authority
    ) -> None:
        for key, raw in found.items() if isinstance(found, Mapping) else found:
            key = re.sub(r"[^\w.]+", "_", key.lower().replace("/", ".")).strip("_.")
            key = key.removesuffix(".value")  # As in Weights & Biases' config.yaml.
            if key and (value := as_value(raw)) is not None:
                self._by_name[key.rpartition(".")[2]].append(
                    _Statement(key, value, place, authority)
                )

    def conclude(self, key: str, value: Value, source: str) -> None:
        """Record what follows from a trainer's conventions, in place of all else of that name."""
        if value == value:  # Not NaN, as it is where something that it needs is not stated.
            self._by_name[key] = [_Statement("", value, source, Authority.TRAINER)]

    def find(self, keys: str) -> Finding:
        """The setting that goes by any of `keys`, which spaces part. Its values must agree."""
        found = [each for key in keys.split() for each in self._named(key)]
        self._consulted.update(each.key for each in found)
        if not found:
            return Finding(None, "")
        best = min(each.authority for each in found)
        found = [each for each in found if each.authority == best]
        first = found[0]
        if other := next((each for each in found if each.value != first.value), None):
            return Finding(
                None, " but ".join(f"{_place(x)} is {shown(x.value)}" for x in (first, other))
            )
        return Finding(first.value, _place(first))

    def first(self, *tiers: str) -> Finding:
        """`find`, for the first of `tiers` that is stated at all."""
        found = [self.find(keys) for keys in tiers]
        return next((each for each in found if each.source), Finding(None, ""))

    def number(self, keys: str, default: float = math.nan) -> float:
        """The setting's number; `default` if it is not stated; NaN if it is unclear."""
        found = self.find(keys)
        return found.number if found.source else default

    def values(self, pattern: str) -> dict[str, Value]:
        """Each setting whose key holds `pattern`."""
        every = (each for named in self._by_name.values() for each in named)
        return {each.key: each.value for each in every if re.search(pattern, each.key)}

    def restate(self, pattern: str) -> None:
        """Note that the keys that hold `pattern` only say again what a column says."""
        self._consulted.update(self.values(pattern))

    def others(self) -> dict[str, Finding]:
        """The settings that nothing has asked for, where they have one value."""
        by_key = defaultdict(list)
        for each in (each for named in self._by_name.values() for each in named):
            by_key[each.key].append(each)
        return {
            key: Finding(found[0].value, found[0].place)
            for key, found in by_key.items()
            if key not in self._consulted and len({each.value for each in found}) == 1
            if found[0].authority != Authority.TRAINER
        }

    def _named(self, key: str) -> list[_Statement]:
        named = self._by_name.get(key.rpartition(".")[2], [])
        fitting = [each for each in named if not each.key or f".{each.key}".endswith(f".{key}")]
        values = Counter(key for key, _ in {(each.key, each.value) for each in fitting})
        fitting = [each for each in fitting if values[each.key] <= _MOST_VALUES]
        return [each for each in fitting if not _ELSEWHERE.search(each.key)]


def as_value(raw: Any) -> Value | None:
    """A number, which may be written 1,024 or 124M; or text; or None for a setting left unset."""
    if isinstance(raw, list | tuple):
        raw = ",".join(map(str, raw))
    text = str(raw).strip().strip("'\"")
    if number := _NUMBER.fullmatch(text):
        with suppress(ValueError):
            value = float(re.sub("[,_]", "", number[1])) * _FACTORS[(number[2] or "")[:1].lower()]
            return float(f"{value:.15g}") if math.isfinite(value) else text
    if text.lower() in _UNSET or text.startswith("${"):
        return None
    return text.lower() if text.lower() in ("true", "false") else text


def shown(value: Value | None) -> str:
    return "" if value is None else f"{value:.15g}" if isinstance(value, float) else value


def _place(statement: _Statement) -> str:
    return f"{statement.key} in {statement.place}" if statement.key else statement.place
