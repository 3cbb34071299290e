"""The configs beside a log. They are only parsed: nothing in them is unpickled, built or run."""

import json
import math
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from optsched.errors import InputError
from optsched.files.text import printable, read_text
from optsched.logs.formats.json_records import flattened

SUFFIXES = (".yaml", ".yml", ".json", ".toml")
_NAMES = re.compile(
    r"(.*[._-])?(config|cfg|args|arguments|h?params|hyperparam\w*|settings|opts?)|config[._-].*"
)
_NOT_OF_TRAINING = re.compile(r"tokenizer|generation|processor|eval|sweep|wandb-")
_BESIDE = (".hydra/config.yaml", "files/config.yaml")
_LARGEST, _MOST_SETTINGS, _DEEPEST = 2**22, 20_000, 40


def configs_in(folder: Path) -> list[Path]:
    files = [file for file in folder.glob("*.*") if file.suffix in SUFFIXES]
    named = [
        f for f in files if _NAMES.fullmatch(f.stem.lower()) and not _NOT_OF_TRAINING.search(f.stem)
    ]
    return list(filter(Path.is_file, [*sorted(named), *(folder / name for name in _BESIDE)]))


def read_config(file: Path) -> dict[str, Any]:
    """The file's settings, with nested keys joined by dots."""
    if file.stat().st_size > _LARGEST:
        raise InputError(f"{file.name} is too large for a config")
    text = read_text(file)
    try:
        if file.suffix in (".yaml", ".yml"):
            return dict(_yaml_scalars(text))
        return flattened(json.loads(text) if file.suffix == ".json" else tomllib.loads(text))
    except (ValueError, RecursionError, yaml.YAMLError) as error:
        problem = printable(" ".join(str(error).split()))[:100]
        raise InputError(f"{file.name} cannot be read ({problem})") from error


def saved_parameters(folder: Path) -> int | None:
    """The numbers in a saved model, by the JSON that heads each of its safetensors files."""
    files = sorted(folder.glob("model*.safetensors"))
    shards = re.search(r"-of-(\d+)", files[0].name) if files else None
    if len(files) != (int(shards[1]) if shards else 1):
        return None
    count = 0
    try:
        for file in files:
            with file.open("rb") as stream:
                header = json.loads(
                    stream.read(min(int.from_bytes(stream.read(8), "little"), _LARGEST))
                )
            tensors = [tensor for name, tensor in header.items() if name != "__metadata__"]
            if any(tensor["dtype"] in ("U8", "I8", "I32") for tensor in tensors):
                return None  # Quantised weights are packed.
            count += sum(math.prod(map(int, x["shape"])) for x in tensors if "F" in x["dtype"])
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return None
    return count


def event_texts(file: Path) -> dict[str, Any]:
    """The arguments that Transformers writes, as JSON, at the start of its TensorBoard events."""
    try:
        with file.open("rb") as stream:
            _, _, rest = stream.read(2**17).partition(b"args/text_summary")
        text = rest[rest.index(b'{\n  "') :].decode(errors="replace")
        return flattened(json.JSONDecoder().raw_decode(text)[0])
    except (OSError, ValueError, RecursionError):
        return {}


def _yaml_scalars(text: str) -> Iterator[tuple[str, str]]:
    """From the parser's events, so that no tag builds an object, and no alias is multiplied out."""
    # For each open mapping, the key whose value comes next, or None; for each list, its items.
    path: list[str | list[str] | None] = []
    anchors: dict[str, str] = {}
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    for count, event in enumerate(yaml.parse(text, loader)):
        if count > 2 * _MOST_SETTINGS or len(path) > _DEEPEST:
            raise ValueError("it has too many settings, or levels of them")
        if isinstance(event, yaml.CollectionStartEvent):
            path.append([] if isinstance(event, yaml.SequenceStartEvent) else None)
            continue
        if isinstance(event, yaml.CollectionEndEvent):
            value = ",".join(items) if isinstance(items := path.pop(), list) else ""
        elif isinstance(event, yaml.ScalarEvent):
            value = anchors[event.anchor or ""] = event.value
        elif isinstance(event, yaml.AliasEvent):
            value = anchors.get(event.anchor or "", "")
        else:
            continue
        if not path:
            continue
        if isinstance(path[-1], list):
            path[-1].append(value[:200])
        elif path[-1] is None:
            path[-1] = value
        else:
            yield ".".join(key for key in path if isinstance(key, str)), value
            path[-1] = None
