"""Validate the whole configuration before any job starts."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError

from optsched.config.closed_loop import ClosedLoop
from optsched.config.cluster import Cluster
from optsched.config.cooldowns import Cooldowns
from optsched.config.experiments import Experiments
from optsched.config.section import Section, merged
from optsched.config.theory import Theory
from optsched.errors import InputError

# The entries of `theory` that have no figure.
_UNDRAWN = ("sampled", "degenerate", "tolerances")
# In YAML, a key with nothing under it is null.
_NullIsEmpty = BeforeValidator(lambda value: {} if value is None else value)


class Entry(NamedTuple):
    """A study of the theory.

    Attributes:
        kind: The key under `theory`, which names the modules that solve and draw it.
        section: Its settings.
    """

    kind: str
    section: Any


def _torch_build(name: str) -> str:
    if not re.fullmatch(r"cu\d{3,}|cpu", name):
        raise ValueError("name one of PyTorch's builds, such as cu126 for CUDA 12.6, or cpu")
    return name


class Config(Section):
    """The top level of config.yaml, where each key is explained.

    Keys that were added after the first release have defaults, so that its file still loads.
    """

    theory: Theory
    scale: Literal["auto", "laptop", "paper"]
    training_python: str | None
    base_python: str | None = None
    torch_build: Annotated[str, AfterValidator(_torch_build)] | None = None
    torch_index: str = "https://download.pytorch.org/whl"
    use_cpu: bool
    cifar5m_dir: str | None
    fashion_mnist_dir: str | None
    c4_dir: str | None
    text_dir: str | None
    tokenizer_file: str | None
    cluster: Cluster
    experiments: Experiments
    closed_loop: ClosedLoop
    cooldowns: Cooldowns = Cooldowns()
    variants: Annotated[dict[str, dict[str, dict[str, Any]]], _NullIsEmpty] = Field(default={})
    custom: Annotated[dict[str, Any], _NullIsEmpty] = Field(default={})

    def entries(self) -> dict[str, Entry]:
        """The entries of `theory`, and then each variant under the name FIGURE_VARIANT."""
        entries = {name: Entry(name, section) for name, section in self.theory}
        for figure, variants in self.variants.items():
            if figure not in entries or figure in _UNDRAWN:
                drawn = ", ".join(name for name, _ in self.theory if name not in _UNDRAWN)
                raise _bad([f"variants.{figure} is none of the theory's figures ({drawn})"])
            base = entries[figure].section
            for name, changes in variants.items():
                if not re.fullmatch(r"[A-Za-z0-9_]+", name):
                    raise _bad([f"variants.{figure}.{name} may have only letters, digits and _"])
                try:
                    section = type(base).model_validate(merged(base.model_dump(), changes))
                except ValidationError as error:
                    raise _bad(_faults(error, "variants", figure, name)) from None
                entries[f"{figure}_{name}"] = Entry(figure, section)
        return entries


def load_config(raw: Mapping[str, Any]) -> Config:
    """Raise one error that names every bad key.

    Args:
        raw: The contents of config.yaml.
    """
    try:
        config = Config.model_validate(raw)
    except ValidationError as error:
        raise _bad(_faults(error)) from None
    config.entries()
    return config


def _faults(error: ValidationError, *within: str) -> Iterator[str]:
    for fault in error.errors():
        key = ".".join(map(str, (*within, *fault["loc"])))
        if fault["type"] == "extra_forbidden":
            yield f"{key} is not a known key" + " (your own go under custom)" * ("." not in key)
        elif fault["type"] == "missing":
            yield f"{key} is missing"
        else:
            found = "" if isinstance(fault["input"], dict) else f" (found {fault['input']!r})"
            yield f"{key}: {fault['msg'].removeprefix('Value error, ')}{found}"


def _bad(faults: Iterable[str]) -> InputError:
    return InputError(f"Bad configuration: {'; '.join(faults)}.")
