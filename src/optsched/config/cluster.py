"""The `cluster` section of config.yaml."""

from typing import Annotated

from pydantic import Field, PositiveInt

from optsched.config.section import Section


class Cluster(Section):
    """Site settings for SLURM."""

    model_config = Section.model_config | {"coerce_numbers_to_str": True}

    account: str | None
    cpu_partition: str | None
    gpu_partition: str | None
    gpu_model: Annotated[str, Field(pattern=r"^[\w.]+$")] | None
    cpus_per_gpu: PositiveInt
    tokenizer_cpus: PositiveInt
    max_minutes: PositiveInt
