"""Validate the whole configuration before any job starts."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, ValidationError

from optsched.config.closed_loop import ClosedLoop
from optsched.config.cluster import Cluster
from optsched.config.cooldowns import Cooldowns
from optsched.config.experiments import Experiments
from optsched.config.section import Section
from optsched.config.theory import Theory
from optsched.errors import InputError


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


def load_config(raw: Mapping[str, Any]) -> Config:
    """Raise one error that names every bad key.

    Args:
        raw: The contents of config.yaml.
    """
    try:
        return Config.model_validate(raw)
    except ValidationError as error:
        faults = []
        for fault in error.errors():
            key = ".".join(map(str, fault["loc"]))
            if fault["type"] == "extra_forbidden":
                faults.append(f"{key} is not a known key")
            elif fault["type"] == "missing":
                faults.append(f"{key} is missing")
            else:
                found = "" if isinstance(fault["input"], dict) else f" (found {fault['input']!r})"
                faults.append(f"{key}: {fault['msg'].removeprefix('Value error, ')}{found}")
        raise InputError(f"Bad configuration: {'; '.join(faults)}.") from None
